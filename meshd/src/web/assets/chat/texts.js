// The page's own words, in the reader's language. To add a language, add it to every row of texts.json.

import { keep, recall } from "./state.js";

/** @import { Failure } from "./state.js" */
/** @typedef {{name: string, direction: string, model_translated: boolean}} Language */

const FALLBACK = "en";
/** The end of a daemon's message, if it tells a terminal's user what to type. */
const COMMAND_ADVICE = /;[^;]*`meshd chat [^;]*$/;
/** Control characters, and the overrides that would show a text backwards. */
// eslint-disable-next-line no-control-regex
const HIDDEN = /[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202d\u202e]/g;
/** In a name, also what could reach beyond it. The marks of ordinary right-to-left text are kept. */
const HIDDEN_IN_NAMES = /[\t\n\u202a-\u202c\u2066-\u2069]/g;

/** @type {{languages: Record<string, Language>, texts: Record<string, Record<string, string>>}} */
let table = { languages: {}, texts: {} };
let language = FALLBACK;
/** The language with its region, for dates and numbers. */
let locale = FALLBACK;

/** What someone wrote, for an element of its own. @param {string} text */
export const plain = (text) => text.replaceAll("\r\n", "\n").replace(HIDDEN, "\ufffd");
/** @param {string} name */
export const plainName = (name) => plain(name).replace(HIDDEN_IN_NAMES, "\ufffd");

/** @param {string} key @param {Record<string, string | number>} values For the `{names}` in the text. */
export function say(key, values = {}) {
  const row = table.texts[key];
  return (row?.[language] ?? row?.[FALLBACK] ?? key).replace(/\{(\w+)\}/g, (_, name) => `${values[name]}`);
}

/** @param {Failure} failure */
export const explain = ({ status, code, message }) =>
  code && code in table.texts ? say(code) : status === 0 ? say("no_connection") : message.replace(COMMAND_ADVICE, "");

export const languages = () => Object.entries(table.languages);
export const currentLanguage = () => language;

/** @param {string} chosen */
export function chooseLanguage(chosen) {
  keep("language", chosen);
  location.reload();
}

export async function loadTexts() {
  table = await (await fetch("/chat/texts.json")).json();
  const base = (/** @type {string} */ tag) => tag.split("-")[0].toLowerCase();
  const wishes = [recall("language", ""), ...navigator.languages];
  language = wishes.map(base).find((wish) => Object.keys(table.languages).includes(wish)) ?? FALLBACK;
  locale = navigator.languages.find((tag) => base(tag) === language && /^[a-z\d-]+$/i.test(tag)) ?? language;
  document.documentElement.lang = language;
  document.documentElement.dir = table.languages[language].direction;
  for (const element of document.querySelectorAll("[data-text], [data-label], [data-hint]")) {
    const { text, label, hint } = /** @type {HTMLElement} */ (element).dataset;
    if (text) element.textContent = say(text);
    if (label) element.setAttribute("aria-label", say(label));
    if (label && element.tagName === "BUTTON") element.setAttribute("title", say(label));
    if (hint) element.setAttribute("placeholder", say(hint));
  }
}

/** @param {number} bytes */
export function sizeOf(bytes) {
  const [unit, value] = bytes < 1e6 ? ["kilobyte", Math.ceil(bytes / 1e3)] : ["megabyte", bytes / 1e6];
  return value.toLocaleString(locale, { style: "unit", unit, maximumFractionDigits: 1 });
}

/** Formats are slow to make, and a room needs hundreds of times. @type {Intl.DateTimeFormat[] | undefined} */
let formats;

/** A time by its author's clock, or nothing if that clock was plainly never set. @param {number} seconds */
export function timeOf(seconds) {
  const date = new Date(seconds * 1000);
  if (!(date.getFullYear() >= 2020)) return;
  formats ??= [
    new Intl.DateTimeFormat(locale, { hour: "numeric", minute: "2-digit" }),
    new Intl.DateTimeFormat(locale, { weekday: "short", day: "numeric", month: "short" }),
  ];
  const isToday = date.toDateString() === new Date().toDateString();
  const [clock, day] = formats.map((format) => format.format(date));
  return { clock, day: isToday ? say("today") : day, brief: isToday ? clock : day };
}
