// The timeline, and the sound and the notification for a host that goes.

import { $, api, html, input, show, stored } from "./dom.js";
import { span } from "./words.js";

/** @import { TimelineEvent } from "./types.js" */

const SHOWN = 8;
/** The alarm's tones, in hertz, and the length of each in seconds. */
const TONES = [880, 660, 880, 660];
const TONE_S = 0.25;

let showsAll = false;
/** The number of the newest event that has been shown. @type {number | undefined} */
let newest;
/** @type {AudioContext | undefined} */
let audio;

/** While they are on, the timeline is fetched even if the page is hidden. */
export const hasAlerts = () => input("alerts").checked;

/** A browser lets a page sound only after someone has touched it. */
function allowSound() {
  if (hasAlerts()) (audio ??= new AudioContext()).resume();
  $("alerts-hint").hidden = true;
}

/** @param {number[]} tones */
function sound(tones) {
  if (!audio) return;
  for (const [at, frequency] of tones.entries()) {
    const oscillator = new OscillatorNode(audio, { frequency, type: "triangle" });
    oscillator.connect(audio.destination);
    oscillator.start(audio.currentTime + at * TONE_S);
    oscillator.stop(audio.currentTime + (at + 0.8) * TONE_S);
  }
}

/** @param {TimelineEvent} event */
function raiseAlarm(event) {
  document.title = `⚠ ${event.text}`;
  sound(TONES);
  if (audio) navigator.vibrate?.([300, 100, 300]);
  try {
    if (Notification.permission === "granted") new Notification("meshd", { body: event.text, tag: `${event.number}` });
  } catch {
    // Phones' browsers notify only from a service worker, which plain HTTP does not allow.
  }
}

/** @param {TimelineEvent} event */
function item({ kind, age_s, text }) {
  const date = new Date(Date.now() - age_s * 1000);
  const day = age_s > 64800 ? /** @type {const} */ ({ weekday: "short" }) : {};
  const clock = date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit" });
  const when = age_s < 60 ? "just now" : age_s < 5400 ? `${span(age_s)} ago` : clock;
  return html("li", { class: kind }, html("span", {}, text), html("time", {}, when));
}

export async function showTimeline() {
  /** @type {TimelineEvent[]} */
  const events = await api("timeline");
  const alarm = events.find((event) => event.alarm && event.number > (newest ?? Infinity));
  if (alarm && hasAlerts()) raiseAlarm(alarm);
  newest = Math.max(0, ...events.map((event) => event.number));
  const items = events.slice(0, showsAll ? events.length : SHOWN).map(item);
  show($("timeline"), ...(items.length ? items : [html("li", { class: "none" }, "Nothing has happened yet.")]));
  $("more-events").hidden = showsAll || events.length <= SHOWN;
}

input("alerts").checked = stored("localStorage", "alerts") === "true";
$("alerts-hint").hidden = !hasAlerts();
$("alerts").addEventListener("change", () => {
  stored("localStorage", "alerts", `${hasAlerts()}`);
  if (!hasAlerts()) return;
  allowSound();
  sound(TONES.slice(0, 1));
  window.Notification?.requestPermission();
});
for (const kind of ["click", "keydown"]) addEventListener(kind, allowSound);
$("more-events").addEventListener("click", () => {
  showsAll = true;
  showTimeline();
});
