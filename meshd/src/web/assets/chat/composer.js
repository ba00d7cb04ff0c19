// Writing a message: its draft, the message that it answers, and completing names.

import { $, show } from "../dom.js";
import { goToEnd, shownLines } from "./conversation.js";
import { enqueue } from "./outbox.js";
import { button, nameOf, quoted, summary } from "./parts.js";
import { ask } from "./session.js";
import { closure, keep, on, openRoom, recall, state } from "./state.js";
import { explain, plainName, say } from "./texts.js";

/** @import { Line, Quote } from "./state.js" */
/** @typedef {{text: string, reply_to: Quote | null}} Draft */

const SUGGESTIONS = 6;
const STARTED_MENTION = /(?:^|\s)@([^\n@]*)$/;

const box = /** @type {HTMLTextAreaElement} */ ($("text"));
/** For a browser with no storage. @type {Map<string, Draft>} */
const drafts = new Map();
/** @type {Quote | null} */
let replyTo = null;
let lastObstacle = "";

/** @param {string} room @returns {Draft} */
export const draftOf = (room) => drafts.get(room) ?? recall(`draft-${room}`, { text: "", reply_to: null });

/** The key of the text that says why nothing can be sent in the open room, if that is so. */
export const obstacle = () => closure(openRoom()) || (state.latest.me.is_muted ? "muted" : "");

/** @param {Error} [failure] */
export const showTrouble = (failure) =>
  show($("send-trouble"), failure ? explain(failure) : obstacle() && say(obstacle()));

/** The names that the mention before the cursor could become. */
function suggestions() {
  const started = STARTED_MENTION.exec(box.value.slice(0, box.selectionStart))?.[1];
  if (started === undefined) return [];
  const writers = shownLines().flatMap((line) => (line.mine ? [] : [nameOf(line)]));
  const names = [...new Set([...writers.reverse(), ...state.names])].filter((name) => name !== state.latest.me.name);
  return names.filter((name) => name.toLowerCase().startsWith(started.toLowerCase())).slice(0, SUGGESTIONS);
}

/** @param {string} name */
function mention(name) {
  const end = box.selectionStart;
  box.setRangeText(`${name} `, box.value.lastIndexOf("@", end - 1) + 1, end, "end");
  box.focus();
  changed();
}

function draw() {
  box.style.height = "";
  if (box.scrollHeight) box.style.height = `${box.scrollHeight + box.offsetHeight - box.clientHeight}px`;
  $("replying").hidden = !replyTo;
  show($("replying-to"), ...(replyTo ? quoted(replyTo) : []));
  const offer = (/** @type {string} */ name) =>
    button({ dir: "auto", "data-name": name, onclick: () => mention(name) }, plainName(name));
  show($("suggestions"), ...suggestions().map(offer));
}

/** @param {string} room @param {Draft} draft */
function keepDraft(room, draft) {
  drafts.set(room, draft);
  keep(`draft-${room}`, draft.text || draft.reply_to ? draft : undefined);
}

function changed() {
  keepDraft(state.room, { text: box.value, reply_to: replyTo });
  draw();
}

/** @param {Line} line */
export function startReply(line) {
  replyTo = {
    id: line.id,
    member: line.member,
    guest: line.guest,
    device: line.device,
    text: summary(line).slice(0, 120),
  };
  changed();
  box.focus();
}

/** Returns the message that was being answered in a room. */
export function endReply(room = state.room) {
  if (room !== state.room) {
    const { text, reply_to } = draftOf(room);
    keepDraft(room, { text, reply_to: null });
    return reply_to;
  }
  const quote = replyTo;
  replyTo = null;
  changed();
  return quote;
}

/** Puts back what could not be sent, before anything that has been typed since. @param {Draft} draft */
export function restore({ text, reply_to }) {
  box.value = [text, box.value].filter(Boolean).join("\n");
  replyTo ??= reply_to;
  changed();
}

/** @param {string} text */
function checkLength(text) {
  const { is_guest, text_chars, text_lines } = state.latest.me;
  const length = is_guest ? [...text].length : new TextEncoder().encode(text).length;
  if (length > text_chars) throw new Error(say("over_length", { count: length - text_chars }));
  if (text.split("\n").length > text_lines) throw new Error(say("over_lines", { count: text_lines }));
}

function submit() {
  const text = box.value.trim();
  showTrouble();
  if (!text || obstacle()) return;
  try {
    checkLength(text);
    enqueue({ room: state.room, text, reply_to: replyTo, file: null });
  } catch (failure) {
    return showTrouble(/** @type {Error} */ (failure));
  }
  box.value = "";
  endReply();
  goToEnd();
}

$("send").addEventListener("submit", (event) => {
  event.preventDefault();
  submit();
  box.focus();
});
// Taking the focus would close a phone's keyboard.
$("submit").addEventListener("mousedown", (event) => event.preventDefault());
box.addEventListener("input", async (event) => {
  changed();
  if (!(/** @type {InputEvent} */ (event).data?.includes("@")) || state.latest.me.is_guest) return;
  state.names = await ask("names").catch(() => state.names);
  draw();
});
box.addEventListener("keydown", (event) => {
  const [suggested] = suggestions();
  // Safari shows only by this code that a key belongs to an input method.
  if (event.isComposing || event.keyCode === 229 || event.shiftKey) return;
  if (event.key === "Tab" && suggested) mention(suggested);
  else if (event.key === "Enter") submit();
  else if (event.key === "Escape") endReply();
  else return;
  event.preventDefault();
});
box.enterKeyHint = "send";
$("cancel-reply").addEventListener("click", () => endReply());
on("open", () => {
  ({ text: box.value, reply_to: replyTo } = draftOf(state.room));
  showTrouble();
  draw();
});
on("change", () => {
  $("submit").toggleAttribute("disabled", Boolean(obstacle()));
  if (obstacle() !== lastObstacle) showTrouble();
  lastObstacle = obstacle();
});
