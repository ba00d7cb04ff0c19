// Drawing one message. Text only ever becomes text nodes.

import { html } from "../dom.js";
import { attachment, outgoing } from "./attachment.js";
import { sending } from "./outbox.js";
import { button, byline, prose, quoted, symbol } from "./parts.js";
import { state } from "./state.js";
import { say, timeOf } from "./texts.js";

/** @import { Item } from "./outbox.js" */
/** @import { Line, Quote } from "./state.js" */

/** @param {Quote | null} quote */
const quoteOf = (quote) => quote && button({ class: "quote", "data-jump": quote.id }, ...quoted(quote));

/** @param {string} kind @param {string} icon @param {string} key */
const mark = (kind, icon, key) => html("span", { class: `state ${kind}` }, symbol(icon), say(key));

/** Others' messages say how far they have got only while that is not beyond this host. @param {Line} line */
function deliveryMark({ delivery, mine }) {
  if (delivery === "this_host") return mark(delivery, "tick", "this_host");
  if (delivery === "offered") return mine && mark(delivery, "tick", "offered");
  const isDeposited = delivery === "others" && state.room.startsWith("@");
  return mine && mark(delivery, "ticks", isDeposited ? "deposited" : delivery);
}

/** @param {Record<string, unknown>} conditions */
const classes = (conditions) => ["message", ...Object.keys(conditions).filter((name) => conditions[name])].join(" ");

/**
 * @param {Line} line
 * @param {{first: boolean, late: boolean}} place It begins a run of its author's messages, and came after later ones.
 * @param {string[]} names Those that it may mention.
 */
export function drawLine(line, { first, late }, names) {
  const { id, mine, announcement, file } = line;
  const isDirect = state.room.startsWith("@");
  return html(
    "div",
    {
      class: classes({ first, mine, alert: line.alert && !isDirect, urgent: announcement === "urgent" }),
      "data-id": id,
    },
    first && !mine && !isDirect && byline(line),
    quoteOf(line.reply_to),
    file ? attachment(id, file) : prose(line.text, names),
    html(
      "div",
      { class: "meta" },
      announcement && mark("announcement", "pin", announcement === "urgent" ? "urgent" : "announcement"),
      late && mark("late", "clock", "late"),
      html("time", {}, timeOf(line.time)?.clock),
      deliveryMark(line),
      button({ class: "icon", "data-actions": id, "aria-label": say("actions") }, symbol("down")),
    ),
  );
}

/** A message that the host does not have yet. @param {Item} item */
export function drawItem({ token, text, reply_to, file, refusal, isCancelled }) {
  const progress = sending.get(token);
  const isUnderWay = progress && !state.outage;
  return html(
    "div",
    { class: classes({ first: true, mine: true, failed: refusal }), "data-token": token },
    quoteOf(reply_to),
    file ? outgoing(file, progress?.bytes ?? 0) : prose(text),
    refusal && html("p", { class: "trouble" }, refusal),
    refusal &&
      html(
        "div",
        { class: "row" },
        button({ "data-retry": token }, say("retry")),
        button({ "data-discard": token }, say(file ? "discard" : "edit")),
      ),
    html(
      "div",
      { class: "meta" },
      isUnderWay
        ? mark("sending", "clock", "sending")
        : mark("unsent", refusal ? "warn" : "clock", isCancelled ? "stopped" : refusal ? "refused" : "unsent"),
      !refusal &&
        !progress?.isPosted &&
        button({ class: "icon", "data-cancel": token, "aria-label": say("cancel") }, symbol("close")),
    ),
  );
}
