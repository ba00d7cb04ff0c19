// A file in a message: its preview, fetching it with progress, and showing, playing or saving it.

import { html, pause, show } from "../dom.js";
import { button, kindOf, openDialogAbout, symbol } from "./parts.js";
import { previewOf } from "./photo.js";
import { ask } from "./session.js";
import { rest } from "./state.js";
import { explain, plainName, say, sizeOf } from "./texts.js";
import { transfer } from "./transfer.js";

/** @import { Attachment, Failure } from "./state.js" */

/** A photo up to this size crosses the mesh when it comes into view. A larger one waits for a tap. */
const EAGER_BYTES = 256_000;

/** A browser has six connections to a host, of which texts need some. */
const EAGER_AT_ONCE = 2;
const PROGRESS_MS = 1000;
/** The wait while a host has too many guests asking for files that it does not have yet. */
const RETRY_MS = 2000;
/** The waits before a photo that could not be reached is tried again, which double. */
const FIRST_WAIT_MS = 3000;
const LONGEST_WAIT_MS = 20000;

/** @type {Map<string, Download>} By the message's id. */
const downloads = new Map();
/** Photos that are in view and have yet to be fetched. @type {Set<Download>} */
const inView = new Set();
let eager = 0;

async function fetchInView() {
  const [download] = inView;
  if (!download || eager >= EAGER_AT_ONCE) return;
  inView.delete(download);
  watcher.unobserve(download.element);
  eager += 1;
  await download.fetch();
  eager -= 1;
  fetchInView();
}

const watcher = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    const download = downloads.get(target.getAttribute("data-file") ?? "");
    if (download && isIntersecting) inView.add(download);
    else if (download) inView.delete(download);
    fetchInView();
  }
});

/** A box with a photo's shape, within reason. @param {{width: number, height: number}} shape @param {Element} box */
function shaped({ width, height }, box) {
  /** @type {HTMLElement} */ (box).style.aspectRatio = `${Math.min(3, Math.max(0.75, width / height || 1))}`;
  return box;
}

/** @param {Attachment} file */
function card(file) {
  const kind = kindOf(file);
  const name = file.voice ? say("voice_note") : plainName(file.name);
  const facts = html(
    "div",
    {},
    html("bdi", { class: "one-line" }, name),
    html("span", { class: "faint" }, sizeOf(file.size)),
  );
  return [symbol(kind === "voice" ? "play" : kind), facts];
}

/** A file that is still being sent. @param {Attachment} file @param {number} bytes How many have been. */
export const outgoing = (file, bytes) =>
  html(
    "div",
    { class: "attachment" },
    file.photo
      ? shaped(file.photo, html("div", { class: "photo" }, previewOf(file.photo)))
      : html("div", { class: "choice" }, ...card(file)),
    html("progress", { max: file.size, value: bytes, "aria-label": say("sending") }),
  );

class Download {
  #stop = new AbortController();
  #url = "";
  #type = "";
  /** Absent unless it is being fetched. @type {number | undefined} */
  #bytes;
  #trouble = "";
  #wait = FIRST_WAIT_MS;
  /** What the browser can do with it, which is less once it has failed to. @type {string} */
  #kind;
  /** @type {HTMLImageElement | HTMLAudioElement | undefined} */
  #media;

  /** @param {string} id @param {Attachment} file */
  constructor(id, file) {
    this.id = id;
    this.file = file;
    this.#kind = kindOf(file);
    this.element = html("div", { class: "attachment", "data-file": id });
    if (this.#kind === "photo" && file.size <= EAGER_BYTES) watcher.observe(this.element);
    this.#draw();
  }

  #face() {
    const { photo, size } = this.file;
    const media = this.#media;
    const onclick = () => this.#use();
    if (media instanceof HTMLAudioElement) return media;
    if (!media && (!photo || this.#kind === "file")) return button({ class: "choice", onclick }, ...card(this.file));
    const content = media
      ? [media]
      : [photo && previewOf(photo), html("span", {}, `${say("photo")} · ${sizeOf(size)}`)];
    const shape = photo ?? { width: media?.naturalWidth ?? 1, height: media?.naturalHeight ?? 1 };
    return shaped(shape, button({ class: "photo", "aria-label": say("photo"), onclick }, ...content));
  }

  #draw() {
    const label = { "aria-label": say("fetching") };
    const progress =
      this.#bytes !== undefined &&
      html("progress", this.#bytes ? { ...label, max: this.file.size, value: this.#bytes } : label);
    const trouble = this.#trouble && html("p", { class: "trouble" }, this.#trouble);
    const face = this.#face();
    if (this.element.firstChild?.nodeName !== face.nodeName || this.#media) this.element.replaceChildren(face);
    show(this.element, face, progress, trouble);
  }

  /** @param {number} bytes */
  #advance(bytes) {
    if (this.#bytes === undefined) return;
    this.#bytes = Math.max(this.#bytes, bytes);
    this.#draw();
  }

  /** What turns out to be no picture or sound is left as a file to save. */
  async #decode() {
    if (this.#kind === "photo" && this.#type.startsWith("image/")) {
      const image = Object.assign(new Image(), { src: this.#url, alt: "" });
      this.#media = await new Promise((resolve) => {
        image.onload = () => resolve(image);
        image.onerror = () => resolve(undefined);
      });
    } else if (this.#kind === "voice") {
      this.#media = Object.assign(new Audio(this.#url), { controls: true });
      this.#media.onerror = () => {
        this.#media = undefined;
        this.#kind = "file";
        this.#trouble = say("cannot_play");
        this.#draw();
      };
    }
    if (!this.#media) this.#kind = "file";
  }

  async fetch() {
    if (this.#url || this.#bytes !== undefined) return;
    const query = { id: this.id };
    const cancel = this.#stop.signal;
    const onProgress = (/** @type {number} */ bytes) => this.#advance(bytes);
    const timer = setInterval(() => ask("progress", { query, cancel }).then(onProgress, () => {}), PROGRESS_MS);
    this.#bytes = 0;
    this.#trouble = "";
    this.#draw();
    try {
      /** @returns {Promise<Blob>} */
      const get = () =>
        transfer(query, { cancel, onProgress }).catch((/** @type {Failure} */ failure) =>
          failure.code === "too_fast" ? pause(RETRY_MS * (1 + Math.random())).then(get) : Promise.reject(failure),
        );
      const blob = await get();
      this.#url = URL.createObjectURL(blob);
      this.#type = blob.type;
      await this.#decode();
    } catch (error) {
      const failure = /** @type {Failure} */ (error);
      this.#trouble = explain(failure);
      if (this.#kind === "photo" && [0, 401, 502, 503].includes(failure.status ?? -1)) this.#tryAgain();
    }
    clearInterval(timer);
    this.#bytes = undefined;
    this.#draw();
  }

  async #tryAgain() {
    await rest(this.#wait);
    this.#wait = Math.min(LONGEST_WAIT_MS, 2 * this.#wait);
    if (!this.#stop.signal.aborted) watcher.observe(this.element);
  }

  async #use() {
    const wasShown = Boolean(this.#media);
    await this.fetch();
    if (!this.#url) return;
    const name = plainName(this.file.name);
    const link = /** @type {HTMLElement} */ (
      html("a", { class: "choice", href: this.#url, download: name }, say("save"))
    );
    if (this.#media instanceof HTMLAudioElement) this.#media.play().catch(() => {});
    else if (this.#kind === "file") link.click();
    else if (wasShown && this.#media) {
      const isTall = this.#media.naturalHeight > 2 * this.#media.naturalWidth;
      openDialogAbout(
        this.id,
        name,
        link,
        html("img", { src: this.#url, alt: say("photo"), class: isTall ? "tall" : "" }),
      );
    }
  }

  release() {
    this.#stop.abort();
    watcher.unobserve(this.element);
    inView.delete(this);
    URL.revokeObjectURL(this.#url);
  }

  /** A file that someone asked for goes on coming while they read another room. */
  get isBusy() {
    return this.#bytes !== undefined && this.#kind === "file";
  }
}

/** The same element each time, so that a redrawn message keeps its progress. @param {string} id @param {Attachment} file */
export function attachment(id, file) {
  const download = downloads.get(id) ?? new Download(id, file);
  downloads.set(id, download);
  return download.element;
}

/** Frees the files of messages that have left the page. */
export function releaseAttachments() {
  for (const [id, download] of downloads) {
    if (download.element.isConnected || download.isBusy) continue;
    download.release();
    downloads.delete(id);
  }
}
