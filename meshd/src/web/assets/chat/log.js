// The elements of the messages that are on the page, with the dividers between them.

import { $, html } from "../dom.js";
import { releaseAttachments } from "./attachment.js";
import { drawLine } from "./message.js";
import { closeDialogUnless, nameOf } from "./parts.js";
import { state } from "./state.js";
import { say, timeOf } from "./texts.js";

/** @import { Line } from "./state.js" */

/** An author's messages that are further apart each show the name again. */
const RUN_S = 300;

/** What is on the page, with what it was drawn from. @type {Map<string, {element: Element, source: string}>} */
let drawn = new Map();
/** The ids of the messages that were filed well above the end when they came. @type {Set<string>} */
const late = new Set();

/** @param {string} key A message's id, or "unread" for the divider. */
export const elementOf = (key) => drawn.get(key)?.element;
/** @param {string} id */
export const markLate = (id) => late.add(id);

/**
 * Puts every message in place, and makes anew only those that have changed.
 * @param {Line[]} lines
 * @param {string} firstUnread The order of the message above which the divider stands.
 */
export function arrange(lines, firstUnread) {
  const before = drawn;
  drawn = new Map();
  /** @param {string} key @param {unknown} from @param {() => Element} draw */
  const place = (key, from, draw) => {
    const source = JSON.stringify(from);
    const old = before.get(key);
    drawn.set(key, old?.source === source ? old : { element: draw(), source });
  };
  const names = [...new Set([state.latest.me.name, ...state.names, ...lines.map(nameOf)])];
  let day = "";
  lines.forEach((line, at) => {
    const count = drawn.size;
    const itsDay = timeOf(line.time)?.day ?? day;
    if (itsDay !== day) place(`day ${line.id}`, itsDay, () => html("p", { class: "divider" }, itsDay));
    if (line.order === firstUnread) place("unread", "", () => html("p", { class: "divider unread" }, say("unread")));
    day = itsDay;
    const last = drawn.size === count ? lines[at - 1] : undefined;
    const isSameWriter = last?.member === line.member && last.guest === line.guest && last.device === line.device;
    const goesOn = isSameWriter && Math.abs(line.time - last.time) < RUN_S;
    const how = { first: !goesOn, late: late.has(line.id) };
    place(line.id, [line, how], () => drawLine(line, how, names));
  });
  for (const [key, { element }] of before) if (drawn.get(key)?.element !== element) element.remove();
  let next = $("log").firstChild;
  for (const { element } of drawn.values()) {
    if (element === next) next = next.nextSibling;
    else $("log").insertBefore(element, next);
  }
  releaseAttachments();
  closeDialogUnless((id) => drawn.has(id));
  for (const id of late) if (!drawn.has(id)) late.delete(id);
}
