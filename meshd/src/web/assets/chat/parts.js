// Small pieces of the chat page that several of its parts draw.

import { $, html, show, svg } from "../dom.js";
import { emit, state } from "./state.js";
import { explain, plain, plainName, say } from "./texts.js";

/** @import { Attributes, Child } from "../dom.js" */
/** @import { Author, Line, Quote, Room } from "./state.js" */

const TINTS = 4;
/** A photo or a sound that was shared from a terminal, and so is known by its name only. */
const PHOTO_NAME = /\.(jpe?g|png|gif|webp)$/i;
const SOUND_NAME = /\.(mp3|m4a|aac|ogg|oga|opus|wav|flac)$/i;

const narrow = matchMedia("(max-width: 700px)");
/** Whether the list of rooms and a room take turns on the screen. */
export const isNarrow = () => narrow.matches;

/** Private rooms with one name are told apart by their owners. @param {Room} room */
export function titleOf({ title, kind, owner }) {
  if (kind === "public") return title;
  if (kind === "direct" || !owner) return title.slice(1);
  const stem = (/** @type {string} */ whole) => whole.split("#")[0];
  const namesakes = state.latest.rooms.filter((room) => stem(room.title) === stem(title));
  const isOwnerEnough = namesakes.filter((room) => room.owner === owner).length < 2;
  return namesakes.length > 1 ? `${(isOwnerEnough ? stem(title) : title).slice(1)} (${owner})` : stem(title).slice(1);
}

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

/** @param {HTMLElement} element @param {number} count @param {boolean} isAlert */
export function showCount(element, count, isAlert) {
  show(element, countText(count));
  element.classList.toggle("alert", isAlert);
}

/** A link shows its whole address, and leaves out the punctuation that follows it. */
const LINK =
  /((?<![\p{L}\p{N}@.])(?:https?:\/\/|www\.)(?:[^\s<>"()\p{Cf}\ufffd]|\([^\s<>"()\p{Cf}\ufffd]*\))+(?<![.,;:!?'’”»\]。，]))/iu;

/** What someone wrote, with its links and mentions. @param {string} text @param {string[]} names They may have spaces. */
export function prose(text, names = []) {
  const spaced = names.filter((name) => name.includes(" ")).sort((a, b) => b.length - a.length);
  const patterns = spaced.map((name) => `${name.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&")}(?![\\p{L}\\p{N}])|`);
  const mention = new RegExp(`(^|\\s)(@(?:${patterns.join("")}[\\p{L}\\p{N}_#-]+))`, "iu");
  /** @param {string} address */
  const link = (address) =>
    html(
      "a",
      { href: address.replace(/^www\./i, "http://$&"), target: "_blank", rel: "noreferrer", dir: "ltr" },
      address,
    );
  /** @param {string} words */
  const marked = (words) => words.split(mention).map((part, at) => (at % 3 === 2 ? html("b", {}, part) : part));
  const parts = plain(text)
    .split(LINK)
    .flatMap((part, at) => (at % 2 ? [link(part)] : marked(part)));
  return html("p", { class: "text" }, ...parts);
}

/** @param {Record<string, string>} attributes */
export const field = (attributes) =>
  /** @type {HTMLInputElement} */ (html("input", { dir: "auto", autocomplete: "off", ...attributes }));

/** @param {Attributes} attributes @param {Child[]} children */
export const button = (attributes, ...children) => html("button", { type: "button", ...attributes }, ...children);

const dialog = /** @type {HTMLDialogElement} */ ($("dialog"));

/** What has been typed or ticked in dialogs and not yet acted on, by its field's id. @type {Map<string, string | boolean>} */
const typed = new Map();
/** @returns {NodeListOf<HTMLInputElement>} */
const fields = () => dialog.querySelectorAll("input[id], textarea[id]");

export const isDialogOpen = () => dialog.open;
export const closeDialog = () => dialog.close();
/** Call when what the dialog's fields say has been done. */
export const forgetTyped = () => fields().forEach(({ id }) => typed.delete(id));

/** The page has one dialog, which this fills anew. @param {string} title @param {Child[]} children */
export function openDialog(title, ...children) {
  show($("dialog-title"), title);
  show($("dialog-trouble"));
  $("dialog-body").replaceChildren(html("div", {}, ...children));
  delete dialog.dataset.message;
  for (const input of fields()) {
    const before = typed.get(input.id);
    if (before !== undefined) Object.assign(input, { [input.type === "checkbox" ? "checked" : "value"]: before });
  }
  if (!dialog.open) dialog.showModal();
  /** @type {HTMLElement | null} */ (dialog.querySelector("[autofocus]"))?.focus();
  emit("change");
}

/** A dialog that closes when its message goes. @param {string} id @param {string} title @param {Child[]} children */
export function openDialogAbout(id, title, ...children) {
  openDialog(title, ...children);
  dialog.dataset.message = id;
}

/** @param {(id: string) => boolean} isShown */
export function closeDialogUnless(isShown) {
  if (dialog.dataset.message && !isShown(dialog.dataset.message)) closeDialog();
}

/** A listener that runs its `action` once at a time, and shows in the dialog why that failed. @param {() => unknown} action */
export function guarded(action) {
  let isBusy = false;
  return async (/** @type {Event} */ event) => {
    if (event.type === "submit") event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    show($("dialog-trouble"));
    try {
      await action();
    } catch (failure) {
      show($("dialog-trouble"), explain(/** @type {Error} */ (failure)));
    }
    isBusy = false;
  };
}

/** The buttons that end a form. @param {string} key That of the text on the main one. */
export const formButtons = (key) =>
  html(
    "div",
    { class: "row ends" },
    button({ class: "do-cancel", onclick: closeDialog }, say("cancel")),
    html("button", { class: "main" }, say(key)),
  );

/** One row of a dialog's menu. @param {string} key Its text's key, and its class. @param {() => unknown} action */
export const choice = (key, action) => button({ class: `choice do-${key}`, onclick: guarded(action) }, say(key));

$("close-dialog").addEventListener("click", closeDialog);
// The second click of a double one would land on whatever the first has brought there.
dialog.addEventListener(
  "click",
  (event) => {
    if (event.detail < 2 || !(event.target instanceof Element && event.target.closest("button"))) return;
    event.preventDefault();
    event.stopPropagation();
  },
  true,
);
// A click also ends a selection that has been dragged out of a field.
let isPressOutside = false;
dialog.addEventListener("mousedown", (event) => (isPressOutside = event.target === dialog && event.detail < 2));
dialog.addEventListener("click", (event) => event.target === dialog && isPressOutside && closeDialog());
dialog.addEventListener("input", () =>
  fields().forEach((input) => typed.set(input.id, input.type === "checkbox" ? input.checked : input.value)),
);
dialog.addEventListener("close", () => emit("change"));
for (const element of document.querySelectorAll("[data-icon]"))
  element.prepend(symbol(element.getAttribute("data-icon") ?? ""));
