// The list of rooms with their unread marks, and opening one.

import { $, html, show, stored } from "../dom.js";
import { draftOf } from "./composer.js";
import { isReadingEnd, openConversation } from "./conversation.js";
import { avatar, button, countText, nameOf, summary } from "./parts.js";
import { command } from "./session.js";
import { emit, keep, on, openRoom, recall, state } from "./state.js";
import { plainName, say, timeOf } from "./texts.js";

/** @import { Room } from "./state.js" */
/** @typedef {{next: string, unread: number, alerts: number}} Mark How far a room has been received, and read. */

const narrow = matchMedia("(max-width: 700px)");
/** The host counts for its own users. Others' are counted here, and kept. @type {Map<string, Mark>} */
let marks = new Map(recall("marks", []));

export const cursors = () => Object.fromEntries([...marks].map(([room, mark]) => [room, mark.next]));

/** @param {string} room */
const markOf = (room) => marks.get(room) ?? { next: "", unread: 0, alerts: 0 };
const joinedRooms = () => state.latest.rooms.filter((room) => room.joined);
const keepMarks = () => !state.latest.me.is_host && keep("marks", [...marks]);

/** What is unread in all rooms, or in all but one. */
export function totals(except = "") {
  const others = [...marks].filter(([room]) => room !== except).map(([, mark]) => mark);
  return { unread: others.reduce((sum, mark) => sum + mark.unread, 0), hasAlerts: others.some((mark) => mark.alerts) };
}

/** Counts the news in the host's last answer. */
export function countNews() {
  /** @param {Room} room @returns {[string, Mark]} */
  const counted = ({ name, next, news, unread, alerts }) => {
    const before = markOf(name);
    const theirs = news.filter((line) => !line.mine);
    unread ??= before.unread + theirs.length;
    alerts ??= before.alerts + theirs.filter((line) => line.alert).length;
    return [name, { next, unread, alerts }];
  };
  marks = new Map(joinedRooms().map(counted));
  keepMarks();
}

/** Whether the end of the open room is before someone's eyes. */
export const isWatching = () =>
  !document.hidden &&
  document.hasFocus() &&
  !$("app").hidden &&
  !(narrow.matches && document.body.dataset.view === "list") &&
  isReadingEnd();

function markRead() {
  const mark = markOf(state.room);
  if (!mark.unread || !isWatching()) return;
  mark.unread = mark.alerts = 0;
  keepMarks();
  // If this fails, the host's next answer brings the count back.
  if (state.latest.me.is_host) command({ mark_read: { room: state.room } }).catch(() => {});
}

/** @param {"list" | "room"} view Only a narrow screen shows one at a time. */
function showView(view) {
  document.body.dataset.view = view;
  emit("change");
}

/** @param {string} name */
export function enter(name) {
  // The phone's own back button then leads to the list.
  if (narrow.matches && document.body.dataset.view === "list") history.pushState("room", "");
  if (name !== state.room) {
    state.room = name;
    // Each tab keeps its room, and a new one starts in the last.
    stored("sessionStorage", "room", name);
    stored("localStorage", "room", name);
    openConversation(openRoom(), markOf(name).unread);
    emit("open");
  }
  showView("room");
}

/** Opens the room that was open before a reload, or else the first, unless one is open that may be. */
export function ensureRoom() {
  const rooms = joinedRooms();
  const mayOpen = (/** @type {string | null | undefined} */ name) =>
    rooms.some((room) => room.name === name) || (state.latest.me.is_host && name?.startsWith("@"));
  if (mayOpen(state.room)) return;
  const kept = stored("sessionStorage", "room") ?? stored("localStorage", "room");
  const name = kept && mayOpen(kept) ? kept : rooms[0]?.name;
  if (name) return enter(name);
  state.room = "";
  openConversation(undefined, 0);
  showView("list");
}

/** @param {{title: string, kind: string}} room */
const titleOf = ({ title, kind }) => (kind === "public" ? title : title.slice(1));

/** @param {Room} room */
function lastWords({ name, kind, last }) {
  const draft = name !== state.room && draftOf(name).text;
  if (draft) return [html("b", { class: "trouble" }, `${say("draft")}: `), html("bdi", {}, draft)];
  if (!last) return [];
  const author = last.mine ? say("you") : kind !== "direct" && nameOf(last);
  return [author && html("bdi", {}, author), author && ": ", html("bdi", {}, summary(last))];
}

/** @param {Room} room */
function drawRoom(room) {
  const { unread, alerts } = markOf(room.name);
  const kind = room.kind === "private" ? "private" : room.has_guests && "with_guests";
  const title = html(
    "span",
    { class: "one-line" },
    html("b", {}, html("bdi", {}, titleOf(room))),
    kind && html("span", { class: "badge" }, ` ${say(kind)}`),
  );
  const time = html("time", { class: "faint" }, room.last && timeOf(room.last.time)?.brief);
  const marked = alerts > 0 && room.kind !== "direct";
  const count = html("span", { class: alerts ? "count alert" : "count" }, (marked ? "@ " : "") + countText(unread));
  const words = html("span", { class: "one-line faint" }, ...lastWords(room));
  const rows = html("div", {}, html("div", { class: "row" }, title, time), html("div", { class: "row" }, words, count));
  const attributes = { class: "choice", "data-room": room.name, "aria-current": `${room.name === state.room}` };
  return html("li", {}, button(attributes, avatar(titleOf(room)), rows));
}

/** @param {HTMLElement} element @param {number} count @param {boolean} isAlert */
function showCount(element, count, isAlert) {
  show(element, countText(count));
  element.classList.toggle("alert", isAlert);
}

function draw() {
  const { title, me } = state.latest;
  const room = openRoom();
  // A guest's rooms stay in the operator's order. The crew's are many, and the latest comes first.
  const latestFirst = (/** @type {Room} */ a, /** @type {Room} */ b) =>
    (a.last?.order ?? "") < (b.last?.order ?? "") ? 1 : a.last ? -1 : 0;
  show($("rooms"), ...(me.is_guest ? joinedRooms() : joinedRooms().sort(latestFirst)).map(drawRoom));
  show($("event"), title);
  show($("me"), html("bdi", {}, plainName(me.name)));
  $("new-chat").hidden = me.is_guest;
  show($("room-title"), room ? titleOf(room) : state.room.slice(1));
  const kind =
    room?.kind === "private" ? `${say("private")}: ${room.members.join(", ")}` : room?.has_guests && say("with_guests");
  show($("room-note"), [title, kind].filter(Boolean).join(" · "));
  const elsewhere = totals(state.room);
  showCount($("elsewhere"), elsewhere.unread, elsewhere.hasAlerts);
  showCount($("below"), markOf(state.room).unread, markOf(state.room).alerts > 0);
}

$("rooms").addEventListener("click", ({ target }) => {
  const name = target instanceof Element && target.closest("[data-room]")?.getAttribute("data-room");
  if (name) enter(name);
  if (name && !narrow.matches) $("text").focus();
});
$("back").addEventListener("click", () => (history.state === "room" ? history.back() : showView("list")));
addEventListener("popstate", () => showView(history.state === "room" ? "room" : "list"));
addEventListener("focus", () => emit("change"));
on("change", () => {
  markRead();
  draw();
});
