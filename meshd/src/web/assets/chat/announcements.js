// Announcements: the banner, the alarm, their list, and making one.

import { $, api, html, pause, show } from "../dom.js";
import { confirmReading, soundAlarm, unconfirmedOf } from "../urgent.js";
import {
  button,
  closeDialog,
  field,
  forgetTyped,
  formButtons,
  guarded,
  isDialogOpen,
  openDialog,
  prose,
  symbol,
} from "./parts.js";
import { command } from "./session.js";
import { emit, on, randomHex, state } from "./state.js";
import { say, timeOf } from "./texts.js";

/** @import { Announcement } from "./state.js" */

const LIST_MS = 3000;

export const unconfirmed = () => unconfirmedOf(state.latest.announcements);

/** @param {Announcement} announcement @param {string} [more] */
const heading = ({ urgent, author_title, time }, more) =>
  html(
    "small",
    {},
    `${say(urgent ? "urgent" : "announcement")} · `,
    html("bdi", {}, author_title),
    ` · ${timeOf(time)?.brief ?? ""}`,
    more && ` · ${more}`,
  );

/** An urgent announcement sounds whatever the reader has chosen, and stays above any other until it is confirmed. */
function drawBanner() {
  const waiting = unconfirmed();
  // A sheet would cover the banner. It keeps its text.
  if (soundAlarm(waiting, say("urgent")) && !document.querySelector("#announced, #announcement")) closeDialog();
  const shown = waiting[0] ?? state.latest.announcements.find(({ pinned }) => pinned);
  $("pinned").classList.toggle("severe", Boolean(shown?.urgent));
  if (!shown) return show($("pinned"));
  const count = waiting.length > 1 ? say("guest_count", { shown: 1, count: waiting.length }) : "";
  const onclick = (/** @type {Event} */ event) => {
    if (/** @type {MouseEvent} */ (event).detail > 1) return;
    const text = $("pinned").querySelector(".text");
    // Nobody confirms a half without being shown the whole.
    if (text && text.scrollHeight > text.clientHeight + 1) guarded(openAnnouncements)(event);
    confirmReading(shown.id);
    emit("change");
  };
  show(
    $("pinned"),
    symbol(shown.urgent ? "warn" : "pin"),
    html("div", {}, heading(shown, count), prose(shown.text)),
    waiting.length
      ? button({ "data-id": shown.id, onclick }, say("ok"))
      : button(
          { class: "icon", "aria-label": say("announcements"), onclick: guarded(openAnnouncements) },
          symbol("down"),
        ),
  );
}

/** @param {Announcement} announcement @param {() => Promise<void>} refresh */
function drawListed(announcement, refresh) {
  const { id, text, stands, hosts } = announcement;
  const takeDown = () => command({ order: { action: "unpin", id } }).then(refresh);
  const count = hosts && say("hosts_have", { shown: hosts.have.length, count: hosts.have.length + hosts.lack.length });
  return html(
    "div",
    { class: stands ? "announced stands" : "announced", "data-id": id },
    heading(announcement),
    prose(text),
    hosts && html("p", { class: "faint have" }, `${count}: ${hosts.have.join(", ")}`),
    hosts &&
      hosts.lack.length > 0 &&
      html("p", { class: "trouble lack" }, `${say("hosts_lack")}: ${hosts.lack.join(", ")}`),
    stands && state.latest.me.is_admin && button({ class: "do-unpin", onclick: guarded(takeDown) }, say("unpin")),
  );
}

/** The list follows what is announced while it is open. */
export async function openAnnouncements() {
  const list = html("div", { id: "announced" }, html("p", { class: "faint" }, say("fetching")));
  /** @param {Announcement[]} all */
  const draw = (all) =>
    show(
      list,
      ...all.reverse().map((one) => drawListed(one, refresh)),
      !all.length && html("p", { class: "faint" }, say("no_announcements")),
    );
  const refresh = async () => draw(await (state.latest.me.is_admin ? command("announcements") : api("announcements")));
  openDialog(say("announcements"), list);
  // Asking the other hosts can take some seconds.
  draw(await api("announcements"));
  (async () => {
    for (; list.isConnected && isDialogOpen(); await pause(LIST_MS)) await refresh().catch(() => {});
  })();
}

/** The last announcement that was tried. Its token has it posted once, though its answer was lost. */
let attempt = { words: "", token: "" };

export function openAnnounce() {
  const text = /** @type {HTMLTextAreaElement} */ (
    html("textarea", {
      id: "announcement",
      rows: 3,
      dir: "auto",
      required: "",
      autofocus: "",
      "aria-label": say("announcement"),
    })
  );
  const urgent = field({ id: "is-urgent", type: "checkbox" });
  const announce = async () => {
    const order = { action: "announce", text: text.value.trim(), urgent: urgent.checked };
    const words = JSON.stringify(order);
    if (words !== attempt.words) attempt = { words, token: randomHex(8) };
    await command({ order: { ...order, token: attempt.token } });
    attempt = { words: "", token: "" };
    forgetTyped();
    await openAnnouncements();
  };
  const choice = html("label", { class: "field" }, say("as_urgent"), urgent);
  openDialog(say("announce"), html("form", { onsubmit: guarded(announce) }, text, choice, formButtons("pin")));
}

$("welcome-announcements").addEventListener("click", guarded(openAnnouncements));
addEventListener("storage", ({ key }) => key === "confirmed" && emit("change"));
on("change", drawBanner);
