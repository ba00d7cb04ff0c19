// Which messages the reader has not seen. They are noted as they arrive, wherever they are filed, and each is struck
// off when it has been in view. The host keeps the marks of its own users, and the browser those of others.

import { command } from "./session.js";
import { emit, keep, recall, roomNamed, state } from "./state.js";

/** @import { Room, Unread } from "./state.js" */
/**
 * @typedef {{next: string, unread: Unread[], had: string[]}} Mark `next` is how far the room has been received, and
 *   `had` has the orders of its latest messages. Both lists are sorted.
 */

/** Beyond so many in a room, the oldest that are no alerts are forgotten. */
const MOST_UNREAD = 2000;
const MOST_HAD = 200;

/** @type {{host: string, marks: [string, Mark][]}} */
const kept = recall("unread", { host: "", marks: [] });
let { host } = kept;
let marks = new Map(kept.marks);

const keepMarks = () => !state.latest.me.is_host && keep("unread", { host, marks: [...marks] });
/** @param {Unread} a @param {Unread} b */
const inOrder = (a, b) => (a.order < b.order ? -1 : 1);

export const cursors = () => Object.fromEntries([...marks].map(([room, mark]) => [room, mark.next]));
/** For the host's own users, it is known only of the open room. @param {string} room */
export const unreadIn = (room) => marks.get(room)?.unread ?? [];
/** @param {Unread} message */
export const idOf = ({ order }) => order.slice(16);

/** @param {Room} room */
export function countsOf({ name, unread, alerts }) {
  const own = unreadIn(name);
  return { unread: unread ?? own.length, alerts: alerts ?? own.filter((message) => message.alert).length };
}

/** What is unread in all rooms, or in all but one. */
export function totals(except = "") {
  const counts = state.latest.rooms.filter((room) => marks.has(room.name) && room.name !== except).map(countsOf);
  return {
    unread: counts.reduce((sum, { unread }) => sum + unread, 0),
    hasAlerts: counts.some(({ alerts }) => alerts),
  };
}

/** @param {Unread[]} messages */
function tidy(messages) {
  const all = [...new Map(messages.map((message) => [message.order, message])).values()].sort(inOrder);
  let excess = all.length - MOST_UNREAD;
  return all.filter((message) => message.alert || excess-- <= 0).slice(-MOST_UNREAD);
}

/** Notes the news in the host's last answer, and leaves in each room's `arrived` only what the page did not have. */
export function countNews() {
  const hasWalked = Boolean(host) && host !== state.latest.host;
  host = state.latest.host;
  /** @param {Room} room @returns {[string, Mark]} */
  const counted = (room) => {
    const before = marks.get(room.name) ?? { next: "", unread: [], had: [] };
    room.arrived = room.arrived.filter(({ order }) => !before.had.includes(order));
    const orders = [...room.arrived, ...room.news, ...(before.had.length || !room.last ? [] : [room.last])].map(
      ({ order }) => order,
    );
    const had = [...new Set([...before.had, ...orders])].sort().slice(-MOST_HAD);
    const isListed = room.unread === null || (room.unread > 0 && room.name === state.room);
    // At another host, what is new to the reader may have come before the message that it had last.
    const next = hasWalked && had.length ? had[0] : room.next;
    return [room.name, { next, had, unread: isListed ? tidy([...before.unread, ...room.arrived]) : [] }];
  };
  marks = new Map(state.latest.rooms.filter((room) => room.joined || room.closed).map(counted));
  if (hasWalked) state.latest.version = "";
  // Another client has read some, or a request has failed.
  const { name, unread } = roomNamed(state.room);
  if (unread && Math.min(unread, MOST_UNREAD) !== unreadIn(name).length)
    loadUnread(name).then(
      () => emit("change"),
      () => {},
    );
  keepMarks();
}

/** Asks the host what its own users have not seen of the open room. @param {string} room */
export async function loadUnread(room) {
  if (!roomNamed(room).unread) return;
  const before = new Set(unreadIn(room));
  const listed = await command({ unread: { room } });
  const mark = marks.get(room);
  if (mark) mark.unread = tidy([...mark.unread.filter((message) => !before.has(message)), ...listed]);
}

/** Strikes off messages that this host does not show. They count again if they come. @param {string} room @param {Unread[]} gone */
export function forget(room, gone) {
  const mark = marks.get(room);
  if (!mark || !gone.length) return;
  const orders = new Set(gone.map(({ order }) => order));
  mark.unread = mark.unread.filter(({ order }) => !orders.has(order));
  mark.had = mark.had.filter((order) => !orders.has(order));
  keepMarks();
}

/** @param {string} name @param {Unread[]} [seen] Without it, all of the room. */
export function markRead(name, seen) {
  const mark = marks.get(name);
  const room = roomNamed(name);
  if (!mark || seen?.length === 0) return;
  const orders = new Set(seen?.map(({ order }) => order));
  mark.unread = seen ? mark.unread.filter(({ order }) => !orders.has(order)) : [];
  keepMarks();
  if (room.unread === null || room.alerts === null) return;
  room.unread = seen ? Math.max(0, room.unread - seen.length) : 0;
  room.alerts = seen ? Math.max(0, room.alerts - seen.filter(({ alert }) => alert).length) : 0;
  // If this fails, the host's next answer brings the count back.
  for (let at = 0; at < (seen?.length ?? 1); at += 500)
    command({ mark_read: { room: name, ids: seen?.slice(at, at + 500).map(idOf) } }).catch(() => {});
}
