// Small pieces of the chat page that several of its parts draw.

import { $, html, show, svg } from "../dom.js";
import { explain, plain, plainName, say } from "./texts.js";

/** @import { Attributes, Child } from "../dom.js" */
/** @import { Author, Line, Quote } from "./state.js" */

const TINTS = 4;
/** A photo or a sound that was shared from a terminal, and so is known by its name only. */
const PHOTO_NAME = /\.(jpe?g|png|gif|webp)$/i;
const SOUND_NAME = /\.(mp3|m4a|aac|ogg|oga|opus|wav|flac)$/i;

/** @param {string} name */
export const symbol = (name) =>
  svg("svg", { class: "symbol", "aria-hidden": "true" }, svg("use", { href: `#i-${name}` }));

/** The class that gives a name its colour. @param {string} name */
export const tint = (name) => `tint-${[...name].reduce((sum, c) => sum + (c.codePointAt(0) ?? 0), 0) % TINTS}`;

/** @param {string} title */
export function avatar(title) {
  const [initial = "#"] = title.replace(/^[+@]/, "");
  return html("span", { class: `avatar ${tint(title)}`, "aria-hidden": "true" }, initial.toUpperCase());
}

/** Only a member gets a colour and the crew's badge, so no nickname can pass for one. @param {Author} author */
export function byline({ member, guest, device }) {
  const badge = (/** @type {string} */ key) => html("span", { class: "badge" }, say(key, { host: member }));
  const crew = [
    html("bdi", { class: "member" }, device ? plainName(device) : member),
    html("span", { class: "badge crew" }, say("crew")),
  ];
  const parts =
    guest === null ? [...crew, device && badge("via")] : [html("bdi", {}, plainName(guest)), badge("guest_via")];
  return html("span", { class: `by ${tint(device ?? member)}` }, ...parts);
}

/** What others call a writer. @param {Author} author */
export const nameOf = ({ member, guest, device }) => plainName(guest ?? device ?? member);

/** @param {Quote} quote */
export const quoted = (quote) => [byline(quote), html("span", { class: "one-line" }, plain(quote.text))];

/** @param {{name: string, voice: boolean, photo: unknown}} file */
export function kindOf({ name, voice, photo }) {
  if (photo || PHOTO_NAME.test(name)) return "photo";
  return voice || SOUND_NAME.test(name) ? "voice" : "file";
}

/** A message in a few words. @param {Line} line */
export function summary({ file, text }) {
  if (!file) return plain(text);
  return file.photo ? say("photo") : file.voice ? say("voice_note") : plainName(file.name);
}

/** @param {number} count */
export const countText = (count) => (count > 99 ? "99+" : count ? `${count}` : "");

/** @param {Attributes} attributes @param {Child[]} children */
export const button = (attributes, ...children) => html("button", { type: "button", ...attributes }, ...children);

const dialog = /** @type {HTMLDialogElement} */ ($("dialog"));

export const closeDialog = () => dialog.close();

/** The page has one dialog, which this fills anew. @param {string} title @param {Child[]} children */
export function openDialog(title, ...children) {
  show($("dialog-title"), title);
  show($("dialog-trouble"));
  $("dialog-body").replaceChildren(html("div", {}, ...children));
  if (!dialog.open) dialog.showModal();
  /** @type {HTMLElement | null} */ (dialog.querySelector("[autofocus]"))?.focus();
}

/** A listener that shows in the dialog why its `action` failed. @param {() => unknown} action */
export const guarded = (action) => async (/** @type {Event} */ event) => {
  if (event.type === "submit") event.preventDefault();
  show($("dialog-trouble"));
  try {
    await action();
  } catch (failure) {
    show($("dialog-trouble"), explain(/** @type {Error} */ (failure)));
  }
};

/** One row of a dialog's menu. @param {string} key Its text's key, and its class. @param {() => unknown} action */
export const choice = (key, action) => button({ class: `choice do-${key}`, onclick: guarded(action) }, say(key));

$("close-dialog").addEventListener("click", closeDialog);
dialog.addEventListener("click", (event) => event.target === dialog && closeDialog());
for (const element of document.querySelectorAll("[data-icon]"))
  element.prepend(symbol(element.getAttribute("data-icon") ?? ""));
