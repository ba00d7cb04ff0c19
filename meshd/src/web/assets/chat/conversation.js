// The open room's messages: a window onto its history, which follows the end while the reader is there.

import { $, html, show } from "../dom.js";
import { releaseAttachments } from "./attachment.js";
import { drawItem, drawLine } from "./message.js";
import { items } from "./outbox.js";
import { ask } from "./session.js";
import { emit, on, state } from "./state.js";
import { say, timeOf } from "./texts.js";

/** @import { Delivery, Line, Room } from "./state.js" */

const PAGE = 50;
/** Messages on the page. Those furthest from the view go, and come back on scrolling. */
const KEPT = 300;
/** The messages of which one poll may ask how far they have got. */
const WATCHED = 200;
/** How near to an end counts as there, in pixels. */
const NEAR = 80;
/** An author's messages that are further apart each show the name again. */
const RUN_S = 300;

const scroller = $("scroller");
/** In the room's order. @type {Line[]} */
let lines = [];
/** What is on the page, with what it was drawn from. @type {Map<string, {element: Element, source: string}>} */
let drawn = new Map();
let hasEarlier = false;
let hasLater = false;
let isAtEnd = true;
/** The first message that was unread when the room was opened. */
let firstUnread = "";
let edition = "";
/** The room's `confirmations` now, and when the host was last asked how far messages have got. */
let confirmations = "";
let confirmationsAsked = "";
/** The load under way, and the news that has come since it began. @type {{news: Line[]} | undefined} */
let loading;
/** A load that failed, and must be made up for. @type {(() => unknown) | undefined} */
let owed;

export const isReadingEnd = () => isAtEnd && !hasLater && !loading && !owed;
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

/** Puts every message in place, and makes anew only those that have changed. */
function arrange() {
  const before = drawn;
  drawn = new Map();
  /** @param {string} key @param {unknown} from @param {() => Element} draw */
  const place = (key, from, draw) => {
    const source = JSON.stringify(from);
    const old = before.get(key);
    drawn.set(key, old?.source === source ? old : { element: draw(), source });
  };
  let day = "";
  lines.forEach((line, at) => {
    const count = drawn.size;
    const itsDay = timeOf(line.time)?.day ?? day;
    if (itsDay !== day) place(`day ${line.id}`, itsDay, () => html("p", { class: "divider" }, itsDay));
    if (line.id === firstUnread) place("unread", "", () => html("p", { class: "divider unread" }, say("unread")));
    day = itsDay;
    const last = drawn.size === count ? lines[at - 1] : undefined;
    const isSameWriter = last?.member === line.member && last.guest === line.guest && last.device === line.device;
    const goesOn = isSameWriter && Math.abs(line.time - last.time) < RUN_S;
    place(line.id, [line, goesOn], () => drawLine(line, !goesOn));
  });
  for (const [key, { element }] of before) if (drawn.get(key)?.element !== element) element.remove();
  let next = $("log").firstChild;
  for (const { element } of drawn.values()) {
    if (element === next) next = next.nextSibling;
    else $("log").insertBefore(element, next);
  }
  releaseAttachments();
}

function keepAtEnd() {
  if (isAtEnd && !hasLater) scroller.scrollTop = scroller.scrollHeight;
  $("to-end").hidden = isAtEnd && !hasLater;
}

function draw() {
  const top = scroller.getBoundingClientRect().top;
  const topOf = (/** @type {string} */ id) => drawn.get(id)?.element.getBoundingClientRect().top ?? -Infinity;
  const anchor = isAtEnd && !hasLater ? undefined : lines.find((line) => topOf(line.id) >= top)?.id;
  const was = anchor ? topOf(anchor) : 0;
  arrange();
  drawOutbox();
  $("earlier").hidden = !hasEarlier;
  $("later").hidden = !hasLater;
  if (anchor) scroller.scrollTop += topOf(anchor) - was;
  keepAtEnd();
}

function drawOutbox() {
  const isOpen = (/** @type {string} */ name) => state.latest.rooms.some((room) => room.name === name && room.joined);
  // What was refused for a room that has since gone would otherwise be shown nowhere.
  const here = items.filter((item) => item.room === state.room || (item.refusal && !isOpen(item.room)));
  show($("outbox"), ...here.map(drawItem));
  $("quiet").hidden = Boolean(lines.length || here.length || loading || owed);
  keepAtEnd();
}

/**
 * Reads part of the room. A later load replaces one that is under way.
 * @param {Record<string, string>} range
 * @param {(batch: {messages: Line[], has_earlier: boolean, has_later: boolean}) => void} take
 */
async function load(range, take) {
  const mine = (loading = { news: [] });
  const batch = await ask("history", { query: { room: state.room, ...range } }).catch(() => undefined);
  if (loading !== mine) return false;
  loading = undefined;
  confirmationsAsked = "";
  if (batch) take(batch);
  if (!hasLater) merge(mine.news);
  draw();
  emit("change");
  return Boolean(batch);
}

/** Shows the newest messages, from the first unread one if there are some. */
export async function loadEnd(unread = 0) {
  owed = () => loadEnd(unread);
  const isLoaded = await load({ limit: `${Math.min(KEPT, PAGE + unread)}` }, (batch) => {
    lines = batch.messages;
    hasEarlier = batch.has_earlier;
    hasLater = false;
    isAtEnd = true;
    owed = undefined;
    const theirs = lines.filter((line) => !line.mine);
    firstUnread = unread ? (theirs.slice(-unread)[0]?.id ?? "") : "";
  });
  if (isLoaded) drawn.get("unread")?.element.scrollIntoView();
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
  if (!drawn.has(id)) {
    await load({ around: id }, (batch) => {
      lines = batch.messages;
      hasEarlier = batch.has_earlier;
      hasLater = batch.has_later;
      isAtEnd = false;
    });
  }
  const element = drawn.get(id)?.element;
  element?.scrollIntoView({ block: "center" });
  element?.classList.add("sought");
  setTimeout(() => element?.classList.remove("sought"), 2500);
}

export function goToEnd() {
  isAtEnd = true;
  if (hasLater) loadEnd();
  keepAtEnd();
}

/** @param {Room | undefined} room It is absent for a direct room in which nothing has been said. @param {number} unread */
export function openConversation(room, unread) {
  lines = [];
  hasEarlier = hasLater = false;
  isAtEnd = true;
  edition = room?.edition ?? "";
  loadEnd(unread);
  draw();
}

/** Takes up the host's answer. @param {Room | undefined} room @param {Record<string, Delivery>} deliveries */
export function update(room, deliveries) {
  for (const line of lines) line.delivery = deliveries[line.id] ?? line.delivery;
  const news = room?.news ?? [];
  confirmations = room?.confirmations ?? "";
  loading?.news.push(...news);
  // A message from before the window, as after a partition, is read when the reader scrolls there.
  const isInside = (/** @type {Line} */ { order }) =>
    !lines.length || ((!hasEarlier || order > lines[0].order) && (!hasLater || order < lines[lines.length - 1].order));
  merge(news.filter(isInside));
  trim(isAtEnd ? "oldest" : "newest");
  draw();
  const isOutdated = room && (room.has_gap || room.edition !== edition);
  edition = room?.edition ?? edition;
  if (isOutdated) reload();
  else if (!loading) owed?.();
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
// A phone's keyboard shrinks the view, and a photo grows the log. Neither counts as scrolling away from the end.
const resizes = new ResizeObserver(() => {
  height = scroller.clientHeight;
  keepAtEnd();
});
[scroller, $("log")].forEach((element) => resizes.observe(element));
scroller.addEventListener("scroll", () => {
  if (height !== scroller.clientHeight) return;
  const wasAtEnd = isAtEnd;
  isAtEnd = scroller.scrollHeight - scroller.scrollTop - height < NEAR;
  $("to-end").hidden = isAtEnd && !hasLater;
  if (isAtEnd) loadLater();
  else if (scroller.scrollTop < NEAR) loadEarlier();
  if (isAtEnd !== wasAtEnd) emit("change");
});
$("earlier").addEventListener("click", loadEarlier);
$("later").addEventListener("click", loadLater);
$("to-end").addEventListener("click", () => {
  goToEnd();
  emit("change");
});
on("outbox", drawOutbox);
on("change", drawOutbox);
