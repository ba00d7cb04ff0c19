// Messages that the host does not have yet. Each is kept in the browser and sent until the host answers. Its token
// lets the host post it once, however often it is sent.

import { findBlob, forgetBlob, keepBlob } from "./blobs.js";
import { ask } from "./session.js";
import { emit, keep, randomHex, recall, rest, state } from "./state.js";
import { explain, say } from "./texts.js";
import { transfer } from "./transfer.js";

/** @import { Attachment, Failure, Quote } from "./state.js" */
/**
 * @typedef {{room: string, text: string, reply_to: Quote | null, file: Attachment | null}} Outgoing
 * @typedef {Outgoing & {token: string, written: number, refusal?: string}} Item `written` is in milliseconds.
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
  emit("outbox");
  try {
    await post(item, progress.stop.signal, (bytes) => {
      progress.bytes = bytes;
      emit("outbox");
    });
    progress.isPosted = true;
    unstore(item);
    setTimeout(() => discard(item.token), LINGER_MS);
    if (state.outage) emit("wake");
  } catch (error) {
    const failure = /** @type {Failure} */ (error);
    sending.delete(item.token);
    if (!items.includes(item)) return;
    if (!willPass(failure)) {
      item.refusal = explain(failure);
      keep(KEY + item.token, item);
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
    const next = () => items.find((item) => !!item.file === isFile && !item.refusal && !sending.has(item.token));
    for (let item; (item = next());) await attempt(item);
    busyQueues.delete(isFile);
  });
}

/** @param {Item} item */
export function retry(item) {
  delete item.refusal;
  item.written = Date.now();
  keep(KEY + item.token, item);
  emit("outbox");
  sendAll();
}

/** @param {Outgoing} outgoing @param {Blob} [blob] */
export function enqueue(outgoing, blob) {
  if (items.length >= MOST_ITEMS) throw new Error(say("outbox_full"));
  const item = { ...outgoing, token: randomHex(8), written: 0 };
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
    if (item && Date.now() - item.written > STALE_MS) item.refusal ??= say("stale");
    if (item) items.push(item);
  }
  items.sort((a, b) => a.written - b.written);
  emit("outbox");
  sendAll();
}
