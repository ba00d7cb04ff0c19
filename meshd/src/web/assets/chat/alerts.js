// Telling the reader what matters: the banners, the page's title, and sound.

import { ALARM, allowSound, notify, sound } from "../alarm.js";
import { $, html, show } from "../dom.js";
import { button, nameOf, summary, symbol } from "./parts.js";
import { isWatching, totals } from "./rooms.js";
import { emit, keep, on, openRoom, recall, state } from "./state.js";
import { explain, plain, plainName, say } from "./texts.js";

/** In hertz. */
const CHIME = [660, 990];
const QUIET_MS = 2000;
export const SOUND_CHOICES = ["sound_mine", "sound_all", "sound_none"];

export let soundChoice = recall("sound", SOUND_CHOICES[0]);
/** The urgent announcements that the reader has last confirmed, and that has last sounded. */
let confirmed = recall("confirmed", "");
let sounded = "";
let lastChime = 0;

/** @param {string} chosen */
export function chooseSound(chosen) {
  soundChoice = chosen;
  keep("sound", chosen);
  if (isSecureContext && chosen !== "sound_none") window.Notification?.requestPermission();
}

function unconfirmed() {
  const { pinned } = state.latest;
  return pinned?.announcement === "urgent" && pinned.id !== confirmed ? pinned : undefined;
}

/** Sounds for the news in the host's last answer. An urgent announcement does whatever the reader has chosen. */
export function announceNews() {
  const urgent = unconfirmed();
  if (urgent && urgent.id !== sounded) {
    sounded = urgent.id;
    sound([...ALARM, ...ALARM]);
    return notify(say("urgent"), plain(urgent.text), "urgent");
  }
  for (const room of soundChoice === "sound_none" ? [] : state.latest.rooms) {
    const isSeen = room.name === state.room && isWatching();
    const line = room.news.filter((line) => line.alert || (soundChoice === "sound_all" && !line.mine && !isSeen)).pop();
    if (!line) continue;
    if (!isSeen)
      notify(
        plainName(line.guest === null ? nameOf(line) : `${line.guest} (${say("guest_via", { host: line.member })})`),
        summary(line),
        room.name,
      );
    if (Date.now() - lastChime < QUIET_MS) continue;
    lastChime = Date.now();
    sound(CHIME);
  }
}

/** The worst that stands between the reader and others, and whether it stops everything. */
function linkTrouble() {
  const { outage, latest } = state;
  const room = openRoom();
  if (outage) return { text: outage.status ? explain(outage) : say("offline"), isSevere: true };
  if (latest.is_cut_off) return { text: say("cut_off"), isSevere: true };
  if (room && !room.has_readers) return { text: say(room.kind === "direct" ? "peer_away" : "no_readers") };
  return { text: latest.reaches_admin ? "" : say("no_admin") };
}

function drawPinned() {
  const { pinned } = state.latest;
  const isUrgent = pinned?.announcement === "urgent";
  $("pinned").classList.toggle("severe", isUrgent);
  if (!pinned) return show($("pinned"));
  const onclick = () => {
    confirmed = pinned.id;
    keep("confirmed", confirmed);
    emit("change");
  };
  const heading = html("small", {}, `${say(isUrgent ? "urgent" : "announcement")} · `, html("bdi", {}, pinned.member));
  const text = html("div", {}, heading, html("p", { class: "text" }, plain(pinned.text)));
  show(
    $("pinned"),
    symbol(isUrgent ? "warn" : "pin"),
    text,
    unconfirmed() && button({ "data-id": pinned.id, onclick }, say("ok")),
  );
}

on("change", () => {
  const { text, isSevere } = linkTrouble();
  $("link-trouble").className = isSevere ? "banner severe" : "banner mild";
  show($("link-trouble"), text && symbol("warn"), text && html("div", {}, text));
  drawPinned();
  const { unread, hasAlerts } = totals();
  const marks = [unconfirmed() && `⚠ ${say("urgent")} ·`, unread && `(${hasAlerts ? "@ " : ""}${unread})`];
  document.title = [...marks, state.latest.title || "Chat"].filter(Boolean).join(" ");
});
for (const kind of ["click", "keydown"]) addEventListener(kind, allowSound);
