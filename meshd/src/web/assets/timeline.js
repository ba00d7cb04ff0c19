// The timeline, and the sound and the notification for a host that goes.

import { ALARM, allowSound, notify, sound } from "./alarm.js";
import { $, api, html, input, show, stored } from "./dom.js";
import { span } from "./words.js";

/** @import { TimelineEvent } from "./types.js" */

const SHOWN = 8;

let showsAll = false;
/** The number of the newest event that has been shown. @type {number | undefined} */
let newest;

/** While they are on, the timeline is fetched even if the page is hidden. */
export const hasAlerts = () => input("alerts").checked;

function onTouch() {
  if (hasAlerts()) allowSound();
  $("alerts-hint").hidden = true;
}

/** @param {TimelineEvent} event */
function raiseAlarm(event) {
  document.title = `⚠ ${event.text}`;
  sound(ALARM);
  notify("meshd", event.text, `${event.number}`);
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
  onTouch();
  sound(ALARM.slice(0, 1));
  window.Notification?.requestPermission();
});
for (const kind of ["click", "keydown"]) addEventListener(kind, onTouch);
$("more-events").addEventListener("click", () => {
  showsAll = true;
  showTimeline();
});
