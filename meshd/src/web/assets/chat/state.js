// What the parts of the chat page share: the daemon's last answer, the open room, and what the browser keeps.

import { stored } from "../dom.js";

/**
 * @typedef {"this_host" | "offered" | "others" | "delivered"} Delivery
 * @typedef {{member: string, guest: string | null, device?: string | null}} Author
 * @typedef {Author & {id: string, text: string}} Quote
 * @typedef {{width: number, height: number, preview: string}} Photo
 * @typedef {{name: string, size: number, voice: boolean, photo: Photo | null}} Attachment
 * @typedef {Author & {id: string, order: string, text: string, time: number, delivery: Delivery, mine: boolean,
 *   token: string | null, alert: boolean, announcement: "ordinary" | "urgent" | null, reply_to: Quote | null,
 *   file: Attachment | null}} Line
 * @typedef {{order: string, alert: boolean}} Unread
 * @typedef {{name: string, title: string, kind: string, joined: boolean, unread: number | null, alerts: number | null,
 *   members: string[], returned: string[], owner: string | null, closed: "removed" | "ownerless" | null, has_guests: boolean,
 *   has_readers: boolean, edition: string, last: Line | null, arrived: Unread[], news: Line[], has_gap: boolean,
 *   next: string, confirmations: string}} Room Its name never changes, and never means another room.
 * @typedef {{id: string, author_title: string, text: string, time: number, urgent: boolean, pinned: boolean,
 *   stands: boolean, hosts?: {have: string[], lack: string[]}}} Announcement
 * @typedef {{name: string, is_guest: boolean, is_host: boolean, is_admin: boolean, is_muted: boolean, text_chars: number,
 *   text_lines: number, upload_bytes: number}} Me
 * @typedef {{version: string, host: string, me: Me, title: string, is_cut_off: boolean, reaches_admin: boolean,
 *   announcements: Announcement[], rooms: Room[], deliveries: Record<string, Delivery>}} Updates
 * @typedef {Error & {status?: number, code?: string}} Failure Its status is 0 if the host was not reached.
 */

export const state = {
  /** @type {Updates} */
  latest: {
    version: "",
    host: "",
    me: {
      name: "",
      is_guest: true,
      is_host: false,
      is_admin: false,
      is_muted: false,
      text_chars: 0,
      text_lines: 0,
      upload_bytes: 0,
    },
    title: "",
    is_cut_off: false,
    reaches_admin: true,
    announcements: [],
    rooms: [],
    deliveries: {},
  },
  /** What else guests may open. @type {{name: string, url: string}[]} */
  services: [],
  /** The members and devices that can be mentioned. @type {string[]} */
  names: [],
  /** The name of the open room. */
  room: "",
  /** Why the host cannot be asked. @type {Failure | undefined} */
  outage: undefined,
  /** What the reader is told until they dismiss it. */
  notice: "",
};

/** A room that the host no longer lists is still one, in which nothing can be written. @param {string} name @returns {Room} */
export const roomNamed = (name) =>
  state.latest.rooms.find((room) => room.name === name) ?? {
    name,
    title: name.replace(/#.*/, ""),
    kind: { "+": "private", "@": "direct" }[name[0]] ?? "public",
    joined: false,
    unread: null,
    alerts: null,
    members: [],
    returned: [],
    owner: null,
    closed: null,
    has_guests: false,
    has_readers: true,
    edition: "",
    last: null,
    arrived: [],
    news: [],
    has_gap: false,
    next: "",
    confirmations: "",
  };
export const openRoom = () => roomNamed(state.room);

/** The key of the text that says why nothing can be written in a room, if that is so. @param {Room} room */
export function closure({ joined, closed, returned }) {
  if (closed) return closed;
  if (joined) return returned.length ? "returned" : "";
  return state.latest.me.is_guest ? "room_closed" : "not_in_room";
}

const events = new EventTarget();
/**
 * - change: anything in `state`, an unread count, or what is in view
 * - look: comes just before each change, for striking off what has been seen
 * - open: another room has been opened
 * - outbox: what is waiting to be sent
 * - wake: the host may be in reach again, so waits should end
 * @typedef {"change" | "look" | "open" | "outbox" | "wake"} Topic
 */
/** @param {Topic} topic */
export function emit(topic) {
  if (topic === "change") emit("look");
  events.dispatchEvent(new Event(topic));
}
/** @param {Topic} topic @param {() => void} listener @param {AddEventListenerOptions} [options] */
export const on = (topic, listener, options) => events.addEventListener(topic, listener, options);

/** @param {string} notice */
export function tell(notice) {
  state.notice = notice;
  emit("change");
}

/** Waits, unless it is woken first. @param {number} ms @returns {Promise<void>} */
export function rest(ms) {
  const over = new AbortController();
  return new Promise((resolve) => {
    const end = () => {
      over.abort();
      resolve();
    };
    setTimeout(end, ms);
    on("wake", end, { signal: over.signal });
  });
}

/** @template T @param {string} key @param {T} fallback @returns {T} */
export function recall(key, fallback) {
  try {
    return JSON.parse(stored("localStorage", key) ?? "") ?? fallback;
  } catch {
    return fallback;
  }
}

/** Returns whether the browser did it. @param {string} key @param {unknown} value Without one, the key is forgotten. */
export function keep(key, value) {
  try {
    if (value === undefined) localStorage.removeItem(key);
    else localStorage.setItem(key, JSON.stringify(value));
    return true;
  } catch {
    // A phone's sign-in window may have no storage. The page then works until it is closed.
    return false;
  }
}

/** @param {Iterable<number>} bytes */
export const toHex = (bytes) => [...bytes].map((byte) => byte.toString(16).padStart(2, "0")).join("");
/** @param {number} bytes */
export const randomHex = (bytes) => toHex(crypto.getRandomValues(new Uint8Array(bytes)));
