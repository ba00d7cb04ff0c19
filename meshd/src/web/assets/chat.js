// One room's conversation, for both pages.
// @ts-nocheck

import { $, api, html, onSubmit, pause, show } from "./dom.js";

/** Messages on the page. Older ones go, and come back with "Earlier messages". */
const KEPT = 1000;
/** What would reorder or hide the text around it. */
const HIDDEN = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;
const plain = (text) => text.replace(HIDDEN, "\ufffd");

/** @param {{order: string, member: string, guest: ?string, text: string, time: number, waiting: boolean}} message */
function draw({ order, member, guest, text, time, waiting }) {
  const date = new Date(time * 1000);
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  const by = html(
    "div",
    { class: "by" },
    guest === null ? html("bdi", { class: "member" }, member) : html("bdi", {}, plain(guest)),
    guest !== null && html("span", { class: "badge" }, `guest via ${member}`),
    !isNaN(date) && html("time", {}, date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit" })),
    waiting && html("span", { class: "badge" }, "queued"),
  );
  return html("div", { class: "message", "data-order": order }, by, html("p", {}, plain(text)));
}

export class Conversation {
  room = "";
  #stop = new AbortController();
  #isAtEnd = true;

  /** @param {() => Promise<unknown>} signIn Called when the daemon no longer knows us. */
  constructor(signIn) {
    this.signIn = signIn;
    const scroller = $("scroller");
    let height = 0;
    // A phone's keyboard shrinks the room for messages, which must not count as scrolling away from the newest.
    new ResizeObserver(() => ((height = scroller.clientHeight), this.#keepAtEnd())).observe(scroller);
    scroller.addEventListener("scroll", () => {
      if (height === scroller.clientHeight) this.#isAtEnd = scroller.scrollHeight - scroller.scrollTop - height < 60;
    });
    $("earlier").addEventListener("click", () => this.#loadEarlier().catch((error) => show($("send-trouble"), error.message)));
    onSubmit($("send"), $("send-trouble"), async () => {
      const text = $("text").value;
      await this.#ask({ body: { room: this.room, text } });
      if ($("text").value === text) $("text").value = "";
      this.#isAtEnd = true;
      this.#keepAtEnd();
    });
  }

  #keepAtEnd() {
    if (!this.#isAtEnd) return;
    while ($("log").childElementCount > KEPT) {
      $("log").firstElementChild.remove();
      $("earlier").hidden = false;
    }
    $("scroller").scrollTop = $("scroller").scrollHeight;
  }

  #ask(options) {
    const again = (error) => (error.status === 401 ? this.signIn().then(() => api("messages", options)) : Promise.reject(error));
    return api("messages", options).catch(again);
  }

  #insert(messages) {
    for (const message of messages) {
      let before = $("log").lastElementChild;
      while (before && before.dataset.order > message.order) before = before.previousElementSibling;
      if (!before) $("log").prepend(draw(message));
      else if (before.dataset.order !== message.order) before.after(draw(message));
    }
    $("quiet").hidden = $("log").childElementCount > 0;
  }

  async #loadEarlier() {
    const [room, first] = [this.room, $("log").firstElementChild];
    const batch = await this.#ask({ query: { room, ...(first && { before: first.dataset.order }) } });
    if (room !== this.room) return;
    this.#insert(batch.messages);
    $("earlier").hidden = !batch.has_earlier;
    first?.scrollIntoView({ block: "nearest" });
  }

  /** Follows `room`, or nothing if it is empty, through any number of breaks. @param {string} room */
  async open(room) {
    if (room === this.room) return;
    this.#stop.abort();
    const cancel = (this.#stop = new AbortController()).signal;
    [this.room, this.#isAtEnd] = [room, true];
    show($("log"));
    for (let after = null; room && !cancel.aborted; ) {
      try {
        const batch = await this.#ask({ query: after === null ? { room } : { room, after }, patience: 25000, cancel });
        if (cancel.aborted) return;
        if (after === null) {
          // More may have been said during a break than one page holds.
          const last = $("log").lastElementChild?.dataset.order;
          if (!batch.messages.some((it) => it.order === last)) show($("log"));
          $("earlier").hidden = !batch.has_earlier;
        }
        this.#insert(batch.messages);
        this.#keepAtEnd();
        show($("link-trouble"));
        after = batch.next;
      } catch (error) {
        if (cancel.aborted) return;
        show($("link-trouble"), `${error.message} Trying again…`);
        after = null;
        await pause(1000 + 1000 * Math.random());
      }
    }
  }
}
