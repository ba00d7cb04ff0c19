// Telling the reader what matters: the banners, the page's title, and sound.

import { allowSound, notify, sound } from "../alarm.js";
import { $, html, show } from "../dom.js";
import { unconfirmed } from "./announcements.js";
import { isWatching } from "./conversation.js";
import { button, isNarrow, nameOf, summary, symbol, titleOf } from "./parts.js";
import { command } from "./session.js";
import { keep, on, openRoom, recall, state, tell } from "./state.js";
import { explain, plainName, say } from "./texts.js";
import { totals, unreadIn } from "./unread.js";

/** In hertz. */
const CHIME = [660, 990];
const QUIET_MS = 2000;
export const SOUND_CHOICES = ["sound_mine", "sound_all", "sound_none"];

export let soundChoice = recall("sound", SOUND_CHOICES[0]);
let lastChime = 0;

/** @param {string} chosen */
export function chooseSound(chosen) {
  soundChoice = chosen;
  keep("sound", chosen);
  if (isSecureContext && chosen !== "sound_none") window.Notification?.requestPermission();
}

/** A browser asks its user only in answer to a touch. */
function askForNotifications() {
  if (!isSecureContext || window.Notification?.permission !== "default" || recall("asked-to-notify", false)) return;
  keep("asked-to-notify", true);
  Notification.requestPermission();
}

/**
 * Sounds for the news in the host's last answer, and for a message that has been filed above the view.
 * @param {string} newest The order of the open room's last message before that answer.
 */
export function announceNews(newest) {
  for (const room of soundChoice === "sound_none" ? [] : state.latest.rooms) {
    const isWatched = room.name === state.room && isWatching();
    const isSeen = (/** @type {string} */ order) => isWatched && !unreadIn(room.name).some((it) => it.order === order);
    const isWanted = (/** @type {string} */ order) => soundChoice === "sound_all" || (isWatched && order < newest);
    const last = room.arrived.filter(({ alert, order }) => alert || (isWanted(order) && !isSeen(order))).pop();
    const line = room.news.find(({ order }) => order === last?.order);
    if (!last || line?.announcement === "urgent") continue;
    const writer =
      line && (line.guest === null ? nameOf(line) : `${line.guest} (${say("guest_via", { host: line.member })})`);
    if (!isWatched) notify(plainName(writer ?? titleOf(room)), line ? summary(line) : say("unread"), room.name);
    if (Date.now() - lastChime < QUIET_MS) continue;
    lastChime = Date.now();
    sound(CHIME);
  }
}

/** The worst that stands between the reader and others, and whether it stops everything. */
function linkTrouble() {
  const { outage, latest } = state;
  const room = openRoom();
  if (outage?.status === 401) return { text: say("locked_out"), isSevere: true };
  if (outage) return { text: outage.status ? explain(outage) : say("offline"), isSevere: true };
  if (latest.is_cut_off) return { text: say("cut_off"), isSevere: true };
  const isShown = !isNarrow() || document.body.dataset.view === "room";
  if (isShown && room.joined && !room.has_readers)
    return { text: say(room.kind === "direct" ? "peer_away" : "no_readers") };
  return { text: latest.reaches_admin ? "" : say("no_admin") };
}

/** What the reader has been told, or else a room that this host has been put out of. */
function drawNotice() {
  const room = state.latest.rooms.find(({ name, closed }) => closed && name !== state.room);
  const text = state.notice || (room && `${titleOf(room)}: ${say(room.closed ?? "")}`);
  const onclick = () => (state.notice ? tell("") : command({ leave: { room: room?.name } }).catch(() => {}));
  show(
    $("notice"),
    text && html("div", {}, text),
    text && button({ "data-about": state.notice ? "" : (room?.name ?? ""), onclick }, say("ok")),
  );
}

on("change", () => {
  const { text, isSevere } = linkTrouble();
  $("link-trouble").className = isSevere ? "banner severe" : "banner mild";
  show($("link-trouble"), text && symbol("warn"), text && html("div", {}, text));
  drawNotice();
  const { unread, hasAlerts } = totals();
  const marks = [unconfirmed().length && `⚠ ${say("urgent")} ·`, unread && `(${hasAlerts ? "@ " : ""}${unread})`];
  document.title = [...marks, state.latest.title || "Chat"].filter(Boolean).join(" ");
});
for (const kind of ["click", "keydown"]) addEventListener(kind, allowSound);
addEventListener("click", askForNotifications);
