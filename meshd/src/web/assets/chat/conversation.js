// The open room's messages: a window onto its history, which follows the end while the reader is there.

import { $, show } from "../dom.js";
import { arrange, elementOf, markLate } from "./log.js";
import { drawItem } from "./message.js";
import { items } from "./outbox.js";
import { countText, isDialogOpen, isNarrow, showCount } from "./parts.js";
import { ask } from "./session.js";
import { emit, on, openRoom, state } from "./state.js";
import { say } from "./texts.js";
import { forget, idOf, loadUnread, markRead, unreadIn } from "./unread.js";

/** @import { Delivery, Line, Room, Unread } from "./state.js" */

const PAGE = 50;
/** Messages on the page. Those furthest from the view go, and come back on scrolling. */
const KEPT = 300;
/** The messages of which one poll may ask how far they have got. */
const WATCHED = 200;
/** How near to an end counts as there, in pixels. */
const NEAR = 80;
/** A message came late if so many that follow it were here before it. */
const LATE = 3;

const scroller = $("scroller");
/** In the room's order. @type {Line[]} */
let lines = [];
let hasEarlier = false;
let hasLater = false;
let isAtEnd = true;
/** The order of the message above which the divider stands. */
let firstUnread = "";
/** Messages have come while nobody looked, so the reader is led to the first on coming back. */
let isLeadOwed = false;
let edition = "";
/** The room's `confirmations` now, and when the host was last asked how far messages have got. */
let confirmations = "";
let confirmationsAsked = "";
/** The load under way, and the news that has come since it began. @type {{news: Line[]} | undefined} */
let loading;
/** A load that failed, and must be made up for. @type {(() => unknown) | undefined} */
let owed;

/** Whether the open room is before someone's eyes. */
export const isWatching = () =>
  !document.hidden &&
  document.hasFocus() &&
  !$("app").hidden &&
  !isDialogOpen() &&
  !(isNarrow() && document.body.dataset.view === "list");
export const shownLines = () => lines;

/** @param {Line[]} more */
function merge(more) {
  const byId = new Map([...lines, ...more].map((line) => [line.id, line]));
  lines = [...byId.values()].sort((a, b) => (a.order < b.order ? -1 : 1));
}

/** @param {"oldest" | "newest"} end */
function trim(end) {
  if (lines.length <= KEPT) return;
  lines = end === "oldest" ? lines.slice(-KEPT) : lines.slice(0, KEPT);
  if (end === "oldest") hasEarlier = true;
  else hasLater = true;
}

function keepAtEnd() {
  if (isAtEnd && !hasLater) scroller.scrollTop = scroller.scrollHeight;
  $("to-end").hidden = isAtEnd && !hasLater;
}

function draw() {
  const top = scroller.getBoundingClientRect().top;
  const topOf = (/** @type {string} */ id) => elementOf(id)?.getBoundingClientRect().top ?? -Infinity;
  const anchor = isAtEnd && !hasLater ? undefined : lines.find((line) => topOf(line.id) >= top)?.id;
  const was = anchor ? topOf(anchor) : 0;
  arrange(lines, firstUnread);
  drawOutbox();
  $("earlier").hidden = !hasEarlier;
  $("later").hidden = !hasLater;
  if (anchor) scroller.scrollTop += topOf(anchor) - was;
  keepAtEnd();
}

function drawOutbox() {
  const here = items.filter((item) => item.room === state.room);
  show($("outbox"), ...here.map(drawItem));
  $("quiet").hidden = Boolean(lines.length || here.length || loading || leading || owed || !state.room);
  keepAtEnd();
}

/**
 * Reads part of the room. A later load replaces one that is under way.
 * @param {Record<string, string>} range
 * @param {(batch: {messages: Line[], has_earlier: boolean, has_later: boolean}) => void} take
 */
async function load(range, take) {
  const mine = (loading = { news: [] });
  const { room } = state;
  const noted = unreadIn(room);
  /** @type {{messages: Line[], has_earlier: boolean, has_later: boolean} | undefined} */
  const batch = await ask("history", { query: { room, ...range } }).catch(() => undefined);
  if (loading !== mine) return false;
  loading = undefined;
  confirmationsAsked = "";
  if (batch) {
    take(batch);
    // What has been removed can never come into view.
    const orders = batch.messages.map((line) => line.order);
    const isCovered = (/** @type {string} */ order) =>
      (!batch.has_earlier || order >= (range.from ?? orders[0])) &&
      (!(batch.has_later || range.before) || order < orders[orders.length - 1]);
    forget(
      room,
      noted.filter(({ order }) => isCovered(order) && !orders.includes(order)),
    );
  }
  if (!hasLater) merge(mine.news);
  draw();
  emit("change");
  return Boolean(batch);
}

/** Shows the newest messages, and `more` before those. */
function loadEnd(more = 0) {
  owed = loadEnd;
  return load({ limit: `${Math.min(KEPT, PAGE + more)}` }, (batch) => {
    lines = batch.messages;
    hasEarlier = batch.has_earlier;
    hasLater = false;
    isAtEnd = true;
    owed = undefined;
  });
}

/** Reads the messages around one, unless it is on the page. @param {string} id */
async function loadAround(id) {
  if (elementOf(id)) return;
  await load({ around: id }, (batch) => {
    lines = batch.messages;
    hasEarlier = batch.has_earlier;
    hasLater = batch.has_later;
    isAtEnd = false;
    owed = undefined;
  });
}

/** The run of `goToUnread` that is under way. Nothing counts as seen meanwhile. @type {object | undefined} */
let leading;

/** Shows the room from its first unread message, or else its end. */
async function goToUnread(isAfresh = false) {
  const { room } = state;
  const mine = (leading = {});
  isLeadOwed = false;
  if (isAfresh) await loadUnread(room).catch(() => {});
  if (isAfresh && leading === mine) await loadEnd(Math.max(lines.length, unreadIn(room).length));
  for (let first; leading === mine && !owed && (first = unreadIn(room)[0]);) {
    await loadAround(idOf(first));
    if (leading !== mine) return;
    if (elementOf(idOf(first))) {
      firstUnread = first.order;
      draw();
      elementOf("unread")?.scrollIntoView();
      isAtEnd = isScrolledToEnd();
      keepAtEnd();
      break;
    }
    // It has been removed, if its place can be read and it is not there.
    if (!(await load({ from: first.order, limit: "1" }, () => {})) || unreadIn(room)[0] === first) break;
  }
  if (leading !== mine) return;
  if (owed) owed = () => goToUnread(true);
  leading = undefined;
  emit("change");
}

/** Strikes off the unread messages that are in view, and shows how many are on either side. */
function look() {
  if (isLeadOwed && isWatching() && !leading) return void goToUnread();
  const view = scroller.getBoundingClientRect();
  /** -1 above the view, 0 in it, and 1 below. @param {Unread} message */
  const sideOf = (message) => {
    const box = elementOf(idOf(message))?.getBoundingClientRect();
    if (!box) return message.order < (lines[lines.length - 1]?.order ?? "") ? -1 : 1;
    const margin = Math.min(box.height, NEAR) / 2;
    return box.bottom - margin < view.top ? -1 : box.top + margin > view.bottom ? 1 : 0;
  };
  const onSide = (/** @type {number} */ side) =>
    leading ? [] : unreadIn(state.room).filter((message) => sideOf(message) === side);
  if (isWatching()) markRead(state.room, onSide(0));
  const [above, below] = [onSide(-1), onSide(1)];
  const hasAlert = (/** @type {Unread[]} */ messages) => messages.some((message) => message.alert);
  $("above").hidden = !above.length;
  $("above").classList.toggle("alert", hasAlert(above));
  show($("to-unread"), `↑ ${hasAlert(above) ? "@ " : ""}${say("unread_above", { count: countText(above.length) })}`);
  showCount($("below"), below.length, hasAlert(below));
}

/** Reads again what is on the page, of which some may have been removed. */
function reload() {
  if (!lines.length || loading || owed) return loadEnd();
  owed = loadEnd;
  load({ from: lines[0].order, limit: `${lines.length + PAGE}` }, (batch) => {
    lines = batch.messages;
    hasEarlier = batch.has_earlier;
    hasLater = batch.has_later;
    owed = undefined;
  }).then(() => ((isAtEnd && hasLater) || (!lines.length && hasEarlier) ? loadEnd() : undefined));
}

function loadEarlier() {
  if (loading || !hasEarlier || !lines.length) return;
  load({ before: lines[0].order }, (batch) => {
    merge(batch.messages);
    hasEarlier = batch.has_earlier;
    isAtEnd = false;
    trim("newest");
  });
}

function loadLater() {
  if (loading || !hasLater || !lines.length) return;
  load({ from: lines[lines.length - 1].order }, (batch) => {
    merge(batch.messages);
    hasLater = batch.has_later;
    isAtEnd = false;
    trim("oldest");
  });
}

/** Brings a message of this room into view. @param {string} id */
export async function jumpTo(id) {
  leading = undefined;
  isLeadOwed = false;
  await loadAround(id);
  const element = elementOf(id);
  element?.scrollIntoView({ block: "center" });
  element?.classList.add("sought");
  setTimeout(() => element?.classList.remove("sought"), 2500);
}

export function goToEnd() {
  isAtEnd = true;
  if (hasLater) loadEnd();
  keepAtEnd();
}

export function openConversation() {
  lines = [];
  hasEarlier = hasLater = false;
  isAtEnd = true;
  firstUnread = "";
  edition = openRoom().edition;
  loading = owed = leading = undefined;
  if (state.room) goToUnread(true);
  draw();
}

/** Takes up the host's answer. @param {Room} room @param {Record<string, Delivery>} deliveries */
export function update(room, deliveries) {
  for (const line of lines) line.delivery = deliveries[line.id] ?? line.delivery;
  const { news, arrived } = room;
  confirmations = room.confirmations;
  for (const message of arrived) if (message.order < (lines[lines.length - LATE]?.order ?? "")) markLate(idOf(message));
  const wasReadingEnd = isAtEnd && !hasLater;
  loading?.news.push(...news);
  // A message from before the window, as after a partition, is read when the reader scrolls there.
  const isInside = (/** @type {Line} */ { order }) =>
    !lines.length || ((!hasEarlier || order > lines[0].order) && (!hasLater || order < lines[lines.length - 1].order));
  merge(news.filter(isInside));
  trim(isAtEnd ? "oldest" : "newest");
  draw();
  const isOutdated = room.has_gap || (room.edition || edition) !== edition;
  edition = room.edition || edition;
  if (room.has_gap && wasReadingEnd) goToUnread(true);
  else if (isOutdated && leading) goToUnread(true);
  else if (isOutdated) reload();
  else if (!loading && !leading) owed?.();
  if (arrived.length) divide(wasReadingEnd, arrived);
}

/** Puts the divider above what has just come, if that is not seen at once. @param {boolean} wasReadingEnd @param {Unread[]} arrived */
function divide(wasReadingEnd, arrived) {
  isLeadOwed ||= wasReadingEnd && !isWatching();
  look();
  const [first] = unreadIn(state.room);
  if (!first || !arrived.some(({ order }) => order === first.order)) return;
  firstUnread = first.order;
  draw();
}

/**
 * The messages to ask about. While a host is cut off they are many, so a page asks only when some have got further.
 * @param {boolean} isAfresh The last question may have gone unanswered.
 */
export function watched(isAfresh) {
  const isDirect = state.room.startsWith("@");
  if (!isDirect && !isAfresh && confirmationsAsked === confirmations) return {};
  confirmationsAsked = confirmations;
  const last = isDirect ? "delivered" : "others";
  const unsettled = lines.filter((line) => line.delivery !== last).slice(-WATCHED);
  return Object.fromEntries(unsettled.map((line) => [line.id, line.delivery]));
}

let height = 0;
const isScrolledToEnd = () => scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < NEAR;
// A phone's keyboard shrinks the view, and a photo grows the log. Neither counts as scrolling away from the end.
const resizes = new ResizeObserver(() => {
  height = scroller.clientHeight;
  keepAtEnd();
});
[scroller, $("log")].forEach((element) => resizes.observe(element));
scroller.addEventListener("scroll", () => {
  if (height !== scroller.clientHeight) return;
  const wasAtEnd = isAtEnd;
  isAtEnd = isScrolledToEnd();
  $("to-end").hidden = isAtEnd && !hasLater;
  if (leading) return;
  if (isAtEnd) loadLater();
  else if (scroller.scrollTop < NEAR) loadEarlier();
  if (isAtEnd !== wasAtEnd || unreadIn(state.room).length) emit("change");
});
$("earlier").addEventListener("click", loadEarlier);
$("later").addEventListener("click", loadLater);
$("to-end").addEventListener("click", () => {
  goToEnd();
  emit("change");
});
$("to-unread").addEventListener("click", () => goToUnread());
$("mark-read").addEventListener("click", () => {
  markRead(state.room);
  emit("change");
});
on("outbox", drawOutbox);
on("change", drawOutbox);
on("look", look);
