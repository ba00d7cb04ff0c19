// The chat page, for the crew and for guests. One long poll keeps all of it current.

import { $, pause } from "../dom.js";
import { announceNews } from "./alerts.js";
import "./announcements.js";
import "./attach.js";
import "./back.js";
import { update, watched } from "./conversation.js";
import "./dialogs.js";
import { notePosted, resume } from "./outbox.js";
import { ensureRoom } from "./rooms.js";
import { ask, startSession } from "./session.js";
import { emit, on, openRoom, rest, state } from "./state.js";
import { loadTexts } from "./texts.js";
import { countNews, cursors } from "./unread.js";

/** @import { Failure, Updates } from "./state.js" */

/** The host answers within 22 s even if nothing has happened, and at once if it is given no version. */
const LONG_POLL_MS = 28000;
const SHORT_POLL_MS = 8000;
/** The least time between polls, so that a burst of messages costs a crowded host one answer for each phone. */
const SPACING_MS = 250;
const RETRY_MS = 1000;

let poll = new AbortController();

/** @param {Updates} updates */
function take(updates) {
  const before = openRoom().last?.order ?? "";
  const isFirst = !state.latest.host;
  state.latest = updates;
  if (isFirst) resume();
  $("app").hidden = !$("welcome").hidden;
  for (const room of updates.rooms) {
    for (const line of [...room.news, room.last]) if (line?.token) notePosted(line.token);
  }
  countNews();
  if (state.room) update(openRoom(), updates.deliveries);
  ensureRoom();
  announceNews(before);
}

/** @param {unknown} [failure] */
function noteOutage(failure) {
  const hasEnded = state.outage && !failure;
  state.outage = /** @type {Failure | undefined} */ (failure);
  emit("change");
  if (hasEnded) emit("wake");
}

async function follow() {
  for (let version = ""; ;) {
    const { signal } = (poll = new AbortController());
    const body = { version, after: cursors(), open: state.room, watched: watched(!version) };
    const patience = version ? LONG_POLL_MS : SHORT_POLL_MS;
    version = "";
    try {
      /** @type {Updates | null} */
      const updates = await ask("updates", { body, patience, cancel: signal });

      if (updates) take(updates);

      version = updates?.version ?? "";
      noteOutage();
      await pause(SPACING_MS);
      if (signal.aborted) version = "";
    } catch (failure) {
      if (signal.aborted) continue;
      noteOutage(failure);
      await rest(RETRY_MS * (1 + Math.random()));
    }
  }
}

/** @param {() => Promise<void>} step */
async function untilDone(step) {
  for (;;) {
    try {
      return await step();
    } catch {
      await rest(RETRY_MS);
    }
  }
}

on("wake", () => poll.abort());
addEventListener("online", () => emit("wake"));
addEventListener("offline", () => emit("wake"));
// A phone that has slept has lost its connections without being told.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  emit("wake");
  emit("change");
});
Promise.all([untilDone(loadTexts), untilDone(startSession)]).then(() => {
  emit("change");
  follow();
});
