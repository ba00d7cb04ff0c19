// The dialogs that every reader has: the menu, search, and what can be done with a message.

import { $, html, show, stored } from "../dom.js";
import { SOUND_CHOICES, chooseSound, soundChoice } from "./alerts.js";
import { openAnnouncements } from "./announcements.js";
import { restore, startReply } from "./composer.js";
import { jumpTo, shownLines } from "./conversation.js";
import { crewChoices, moderationChoices } from "./crew.js";
import { cancel, discard, items, retry } from "./outbox.js";
import { button, byline, choice, closeDialog, guarded, openDialog, openDialogAbout, summary } from "./parts.js";
import { ask, rename } from "./session.js";
import { emit, state } from "./state.js";
import { chooseLanguage, currentLanguage, languages, say, timeOf } from "./texts.js";

/** @import { Line } from "./state.js" */

const THEMES = ["auto", "sun", "dark"];

/** @param {string} theme */
function chooseTheme(theme) {
  document.documentElement.dataset.theme = stored("localStorage", "theme", theme) ?? theme;
}

/** @param {string} key @param {string[][]} options Each is a value and its text. @param {string} chosen @param {(value: string) => void} choose */
function setting(key, options, chosen, choose) {
  const list = /** @type {HTMLSelectElement} */ (
    html(
      "select",
      { id: key, onchange: () => choose(list.value) },
      ...options.map(([value, text]) => html("option", { value }, text)),
    )
  );
  list.value = chosen;
  return html("label", { class: "field" }, say(key), list);
}

function openMenu() {
  const isModelTranslated = languages().some(
    ([code, language]) => code === currentLanguage() && language.model_translated,
  );
  const changeNickname = () => {
    closeDialog();
    rename().then(() => emit("wake"));
  };
  openDialog(
    state.latest.title,
    choice("announcements", openAnnouncements),
    ...(state.latest.me.is_guest ? [choice("change_nickname", changeNickname)] : crewChoices()),
    ...state.services.map(({ name, url }) => html("a", { class: "choice", href: url, target: "_blank" }, `${name} ↗`)),
    setting(
      "sound",
      SOUND_CHOICES.map((key) => [key, say(key)]),
      soundChoice,
      chooseSound,
    ),
    setting(
      "colours",
      THEMES.map((theme) => [theme, say(`colours_${theme}`)]),
      document.documentElement.dataset.theme ?? "",
      chooseTheme,
    ),
    setting(
      "language",
      languages().map(([code, { name }]) => [code, name]),
      currentLanguage(),
      chooseLanguage,
    ),
    isModelTranslated && html("p", { class: "faint" }, say("model_translated")),
  );
}

/** @param {Line} line */
function drawFound(line) {
  const onclick = () => {
    closeDialog();
    jumpTo(line.id);
  };
  const head = html("div", { class: "row" }, byline(line), html("time", { class: "faint" }, timeOf(line.time)?.brief));
  return button(
    { class: "choice found", onclick },
    html("div", {}, head, html("span", { class: "text" }, summary(line))),
  );
}

function openSearch() {
  const results = html("div", { role: "status" });
  const words = /** @type {HTMLInputElement} */ (
    html("input", {
      id: "words",
      type: "search",
      dir: "auto",
      required: "",
      pattern: ".*\\S.*",
      autofocus: "",
      autocomplete: "off",
      "aria-label": say("search"),
    })
  );
  const { room } = state;
  /** @param {string} sought @param {Line[]} later What has been found so far. */
  const search = async (sought, later) => {
    const query = { room, words: sought, ...(later.length > 0 && { before: later[later.length - 1].order }) };
    /** @type {{messages: Line[], has_earlier: boolean}} */
    const { messages, has_earlier } = await ask("search", { query, patience: 60000 });
    const found = [...later, ...messages.reverse()];
    results.replaceChildren(...found.map(drawFound));
    if (has_earlier) results.append(choice("more_found", () => search(sought, found)));
    if (!found.length) show(results, html("p", { class: "faint" }, say("nothing_found")));
  };
  const form = html(
    "form",
    { class: "row", onsubmit: guarded(() => search(words.value, [])) },
    words,
    html("button", { class: "main" }, say("search")),
  );
  openDialog(say("search_in", { room: $("room-title").textContent ?? "" }), form, results);
}

/** @param {Line} line */
function openActions(line) {
  const reply = () => {
    closeDialog();
    startReply(line);
  };
  const what = html(
    "div",
    { class: "field" },
    html("div", {}, byline(line), html("span", { class: "one-line" }, summary(line))),
  );
  const how = line.mine && html("p", { class: "faint" }, say(`about_${line.delivery}`));
  openDialogAbout(line.id, say("message"), what, how, choice("reply", reply), ...moderationChoices(line));
}

$("scroller").addEventListener("click", ({ target }) => {
  const {
    jump,
    actions,
    retry: again,
    discard: unwanted,
    cancel: stopped,
  } = (target instanceof Element && target.closest("button")?.dataset) || {};
  const line = shownLines().find(({ id }) => id === actions);
  const item = items.find(({ token }) => token === (again ?? unwanted ?? stopped));
  if (jump) jumpTo(jump);
  if (line) openActions(line);
  if (item && again) retry(item);
  if (item && unwanted) discard(item.token);
  if (item && (unwanted || (stopped && cancel(item))) && !item.file) restore(item);
});
for (const opener of document.querySelectorAll(".opens-menu")) opener.addEventListener("click", openMenu);
$("open-search").addEventListener("click", openSearch);
chooseTheme(stored("localStorage", "theme") ?? THEMES[0]);
