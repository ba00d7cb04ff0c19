// Messages that the host does not have yet. Each is kept in the browser and sent until the host answers. Its token
// lets the host post it once, however often it is sent. What is stored counts, since several tabs may be sending it.

import { findBlob, forgetBlob, keepBlob } from "./blobs.js";
import { ask } from "./session.js";
import { closure, emit, keep, randomHex, recall, rest, roomNamed, state, tell } from "./state.js";
import { explain, say } from "./texts.js";
import { transfer } from "./transfer.js";

/** @import { Attachment, Failure, Quote } from "./state.js" */
/**
 * @typedef {{room: string, text: string, reply_to: Quote | null, file: Attachment | null}} Outgoing
 * @typedef {Outgoing & {token: string, written: number, refusal?: string, triedAt?: string[], isCancelled?: boolean,
 *   isStored?: boolean}} Item `written` is in milliseconds. The hosts in `triedAt` may have it, and one that
 *   `isCancelled` is waiting to hear whether they do.
 */

/** Each item has a key of its own, so that two tabs do not overwrite each other's. */
const KEY = "outbox-";
const MOST_ITEMS = 100;
/** An older item may have been written at another event, so it waits to be asked for again. */
const STALE_MS = 24 * 3600 * 1000;
const RETRY_MS = 1500;
/** For so long a posted item is shown, unless its message comes first. */
const LINGER_MS = 5000;

/** Oldest first. @type {Item[]} */
export const items = [];
/** The items that are being sent, or have been. @type {Map<string, {bytes: number, isPosted: boolean, stop: AbortController}>} */
export const sending = new Map();
/** Texts and files are sent apart, so that no photo holds up a call for help. @type {Set<boolean>} */
const busyQueues = new Set();

/** @param {Item} item @param {Partial<Item>} change */
function store(item, change) {
  Object.assign(item, change);
  item.isStored = keep(KEY + item.token, { ...item, isStored: true });
  emit("outbox");
}

/** Takes up what another tab has done with an item. Returns whether it still waits. @param {Item} item */
function refresh(item) {
  const now = item.isStored ? recall(KEY + item.token, /** @type {Item | null} */ (null)) : item;
  if (!now) discard(item.token);
  if (now?.isCancelled && !item.isCancelled) sending.get(item.token)?.stop.abort();
  return Boolean(now && Object.assign(item, now));
}

/** @param {Item} item */
function unstore(item) {
  keep(KEY + item.token, undefined);
  if (item.file) forgetBlob(item.token);
}

/** Forgets an item, because the host has it or its writer has given it up. @param {string} token */
export function discard(token) {
  const at = items.findIndex((item) => item.token === token);
  if (at < 0) return;
  unstore(items.splice(at, 1)[0]);
  sending.get(token)?.stop.abort();
  sending.delete(token);
  emit("outbox");
}

/** Call when a message turns out to be in its room. @param {string} token */
export function notePosted(token) {
  if (items.some((item) => item.token === token && item.isCancelled)) tell(say("already_sent"));
  discard(token);
}

/** Stops sending an item. Returns whether it is sure not to have gone, and is then forgotten. @param {Item} item */
export function cancel(item) {
  if (!refresh(item)) return false;
  if (item.triedAt?.length === 0) {
    discard(item.token);
    return true;
  }
  sending.get(item.token)?.stop.abort();
  store(item, { isCancelled: true, refusal: say("maybe_sent") });
  sendAll();
  return false;
}

/** Only the one host that was tried can promise that a message will not appear. @param {Item} item */
const canWithdraw = ({ isCancelled, triedAt }) => isCancelled && `${triedAt}` === state.latest.host;

/** @param {Item} item */
async function withdraw(item) {
  const { room, token } = item;
  try {
    if (!(await ask("withdraw", { body: { room, token } }))) notePosted(token);
    else if (items.includes(item))
      store(item, { isCancelled: false, triedAt: [], refusal: item.refusal && say("withdrawn") });
  } catch (failure) {
    if (willPass(/** @type {Failure} */ (failure))) await rest(RETRY_MS);
    else if (items.includes(item)) store(item, { isCancelled: false });
  }
}

/** @param {Item} item @param {AbortSignal} cancel @param {(bytes: number) => void} onProgress */
async function post({ room, text, token, reply_to, file }, cancel, onProgress) {
  const common = { room, token, ...(reply_to && { reply_to: reply_to.id }) };
  if (!file) return ask("messages", { body: { ...common, text }, cancel });
  const body = await findBlob(token);
  if (!body) throw Object.assign(new Error(say("file_lost")), { status: 410 });

  await ask("may-upload", { query: { room, size: `${body.size}` }, cancel });
  const photo = file.photo && {
    width: `${file.photo.width}`,
    height: `${file.photo.height}`,
    preview: file.photo.preview,
  };
  return transfer({ ...common, ...photo, name: file.name, voice: `${file.voice}` }, { body, cancel, onProgress });
}

/** @param {Failure} failure */
const willPass = ({ status, code }) => !status || status === 401 || status === 503 || code === "too_fast";

/** @param {Item} item */
async function attempt(item) {
  const progress = { bytes: 0, isPosted: false, stop: new AbortController() };
  sending.set(item.token, progress);
  store(item, { triedAt: [...new Set([...(item.triedAt ?? []), state.latest.host])] });
  try {
    await post(item, progress.stop.signal, (bytes) => {
      progress.bytes = bytes;
      emit("outbox");
    });
    if (item.isCancelled) return notePosted(item.token);
    progress.isPosted = true;
    unstore(item);
    setTimeout(() => discard(item.token), LINGER_MS);
    if (state.outage) emit("wake");
  } catch (error) {
    const failure = /** @type {Failure} */ (error);
    sending.delete(item.token);
    if (!items.includes(item) || !refresh(item) || item.refusal) return emit("outbox");
    if (failure.code === "withdrawn") {
      // Its writer has asked for it after all, and its token is spent. Every tab takes the same one next.
      const blob = item.file ? await findBlob(item.token) : undefined;
      discard(item.token);
      return enqueue(
        item,
        blob,
        item.token.replace(/^.{8}/, (half) => ((parseInt(half, 16) + 1) >>> 0).toString(16).padStart(8, "0")),
      );
    } else if (!willPass(failure)) {
      const closed = closure(roomNamed(item.room));
      store(item, { refusal: closed ? say(closed) : explain(failure) });
    } else if (!failure.status && !state.outage) {
      // The long poll can hang on a dead connection for much longer.
      emit("wake");
    }
    emit("outbox");
    if (!item.refusal) await rest(RETRY_MS * (1 + Math.random()));
  }
}

function sendAll() {
  [false, true].forEach(async (isFile) => {
    if (busyQueues.has(isFile)) return;
    busyQueues.add(isFile);
    const isDue = (/** @type {Item} */ item) => (!item.refusal && !sending.has(item.token)) || canWithdraw(item);
    for (let item; (item = items.find((item) => !!item.file === isFile && isDue(item)));) {
      // What was never tried can be cancelled without asking.
      if (state.outage) await rest(RETRY_MS);
      else if (refresh(item) && isDue(item)) await (item.isCancelled ? withdraw : attempt)(item);
    }
    busyQueues.delete(isFile);
  });
}

/** @param {Item} item */
export function retry(item) {
  store(item, { refusal: "", isCancelled: false, written: Date.now() });
  sendAll();
}

/** @param {Outgoing} outgoing @param {Blob} [blob] */
export function enqueue({ room, text, reply_to, file }, blob, token = randomHex(8)) {
  if (items.length >= MOST_ITEMS) throw new Error(say("outbox_full"));
  const item = { room, text, reply_to, file, token, written: 0, triedAt: [] };
  if (blob) keepBlob(item.token, blob);
  items.push(item);
  retry(item);
}

/** Takes up what an earlier page left unsent. */
export function resume() {
  let keys = /** @type {string[]} */ ([]);
  try {
    keys = Object.keys(localStorage).filter((key) => key.startsWith(KEY));
  } catch {
    // Nothing was kept.
  }
  for (const key of keys) {
    const item = recall(key, /** @type {Item | null} */ (null));
    if (item && Date.now() - item.written > STALE_MS) item.refusal ||= say("stale");
    if (item) items.push({ ...item, isStored: true });
  }
  items.sort((a, b) => a.written - b.written);
  emit("outbox");
  sendAll();
}

addEventListener("storage", ({ key }) => {
  const item = items.find(({ token }) => KEY + token === key);
  if (!item || !refresh(item)) return;
  emit("outbox");
  sendAll();
});
