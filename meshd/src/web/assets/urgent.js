// Urgent announcements that the reader has yet to confirm. All pages of one browser share the confirmations.

import { ALARM, notify, sound } from "./alarm.js";
import { stored } from "./dom.js";

/** @typedef {{id: string, author_title: string, text: string, urgent: boolean, stands: boolean}} Announced */

/** More than can stand at once. */
const CONFIRMATIONS = 64;

/** The ids of those that have been confirmed, for a browser with no storage. @type {string[]} */
let confirmed = [];
/** @type {string[]} */
let sounded = [];

const confirmations = () => stored("localStorage", "confirmed")?.match(/\w+/g) ?? confirmed;

/** The latest first. @template {Announced} T @param {T[]} announcements */
export function unconfirmedOf(announcements) {
  const read = confirmations();
  return announcements.filter(({ id, urgent, stands }) => urgent && stands && !read.includes(id)).reverse();
}

/** @param {string} id */
export function confirmReading(id) {
  confirmed = [...confirmations(), id].slice(-CONFIRMATIONS);
  stored("localStorage", "confirmed", confirmed.join());
}

/** Sounds for those that have not sounded on this page, and returns whether there are any. @param {Announced[]} waiting @param {string} title */
export function soundAlarm(waiting, title) {
  const fresh = waiting.filter(({ id }) => !sounded.includes(id));
  sounded = waiting.map(({ id }) => id);
  if (fresh.length) sound([...ALARM, ...ALARM]);
  for (const { id, text } of fresh) notify(title, text, id);
  return fresh.length > 0;
}
