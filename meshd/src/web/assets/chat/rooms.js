// The list of rooms with their unread marks, and opening one. Only the reader ever changes the open room.

import { $, html, show, stored } from "../dom.js";
import { draftOf } from "./composer.js";
import { openConversation } from "./conversation.js";
import { items } from "./outbox.js";
import { avatar, button, countText, isNarrow, nameOf, showCount, summary, titleOf } from "./parts.js";
import { closure, emit, on, openRoom, roomNamed, state } from "./state.js";
import { plainName, say, timeOf } from "./texts.js";
import { countsOf, totals } from "./unread.js";

/** @import { Room } from "./state.js" */

/** Those that the reader is in, and those that have gone while something of the reader's is in them. */
function listedRooms() {
  // A direct room may hold nothing but keys.
  const isUsed = (/** @type {Room} */ room) => room.kind !== "direct" || room.last || draftOf(room.name).text;
  const current = state.latest.rooms
    .filter((room) => (room.joined || room.closed) && isUsed(room))
    .map((room) => room.name);
  return [...new Set([...current, state.room, ...items.map((item) => item.room)])].filter(Boolean).map(roomNamed);
}

/** @param {"list" | "room"} view Only a narrow screen shows one at a time. */
export function showView(view) {
  document.body.dataset.view = view;
  emit("change");
}

/** @param {string} name */
export function enter(name) {
  if (name !== state.room) {
    state.room = name;
    // Each tab keeps its room, and a new one starts in the last.
    stored("sessionStorage", "room", name);
    stored("localStorage", "room", name);
    openConversation();
    emit("open");
  }
  showView("room");
}

/** Goes to the list, as after leaving a room. */
export function closeRoom() {
  state.room = "";
  openConversation();
  emit("open");
  showView("list");
}

let hasStarted = false;

/** At the start, opens the room that was open before a reload, or else the first. */
export function ensureRoom() {
  if (hasStarted) return;
  const names = listedRooms().map((room) => room.name);
  const kept = stored("sessionStorage", "room") ?? stored("localStorage", "room") ?? "";
  const isEmptyDirect = state.latest.me.is_host && /^@[0-9a-f]{16}$/.test(kept);
  const name = names.includes(kept) || isEmptyDirect || draftOf(kept).text ? kept : names[0];
  hasStarted = Boolean(name);
  if (name) enter(name);
  else closeRoom();
  if (isEmptyDirect) emit("wake");
}

/** @param {Room} room */
function lastWords(room) {
  const { name, kind, last } = room;
  if (closure(room)) return [html("span", { class: "trouble" }, say(closure(room)))];
  if (items.some((item) => item.room === name && item.refusal))
    return [html("span", { class: "trouble" }, say("refused"))];
  const draft = name !== state.room && draftOf(name).text;
  if (draft) return [html("b", { class: "trouble" }, `${say("draft")}: `), html("bdi", {}, draft)];
  if (!last) return [];
  const author = last.mine ? say("you") : kind !== "direct" && nameOf(last);
  return [author && html("bdi", {}, author), author && ": ", html("bdi", {}, summary(last))];
}

/** @param {Room} room */
function drawRoom(room) {
  const { unread, alerts } = countsOf(room);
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

function draw() {
  const { title, me } = state.latest;
  const room = openRoom();
  // A guest's rooms stay in the operator's order. The crew's are many, and the latest comes first.
  const latestFirst = (/** @type {Room} */ a, /** @type {Room} */ b) =>
    (a.last?.order ?? "") < (b.last?.order ?? "") ? 1 : a.last ? -1 : 0;
  show($("rooms"), ...(me.is_guest ? listedRooms() : listedRooms().sort(latestFirst)).map(drawRoom));
  show($("event"), title);
  show($("me"), html("bdi", {}, plainName(me.name)));
  $("new-chat").hidden = me.is_guest;
  show($("room-title"), titleOf(room));
  const kind =
    room.kind === "private"
      ? [say("private"), room.members.join(", ")].filter(Boolean).join(": ")
      : room.has_guests && say("with_guests");
  $("compose").hidden = !state.room;
  show($("room-note"), [title, kind].filter(Boolean).join(" · "));
  const elsewhere = totals(state.room);
  showCount($("elsewhere"), elsewhere.unread, elsewhere.hasAlerts);
}

$("rooms").addEventListener("click", ({ target }) => {
  const name = target instanceof Element && target.closest("[data-room]")?.getAttribute("data-room");
  if (name) enter(name);
  if (name && !isNarrow()) $("text").focus();
});
$("back").addEventListener("click", () => showView("list"));
addEventListener("focus", () => emit("change"));
on("change", draw);
on("outbox", draw);
