// What only the crew can do: start conversations, and on an admin's host announce and moderate.

import { $, html, show } from "../dom.js";
import { openAnnounce } from "./announcements.js";
import { openMembers } from "./members.js";
import {
  avatar,
  button,
  byline,
  choice,
  closeDialog,
  field,
  forgetTyped,
  formButtons,
  guarded,
  openDialog,
  titleOf,
} from "./parts.js";
import { closeRoom, enter } from "./rooms.js";
import { ask, command } from "./session.js";
import { emit, openRoom, roomNamed, state } from "./state.js";
import { plainName, say } from "./texts.js";

/** @import { Line } from "./state.js" */
/** @import { Person } from "./members.js" */
/** @typedef {{nickname: string, host: string, host_title: string, present: boolean, muted: boolean, muted_by_host: boolean}} Guest */

/** Rows in a list. Its filter finds the others. */
const LISTED = 100;

/** @param {string} key @param {Element} box */
const checkbox = (key, box) => html("label", { class: "field" }, html("bdi", {}, key), box);

/** @param {object} decision */
const order = (decision) => command({ order: decision }).then(closeDialog);

/** @param {string} name @param {string} title */
function go(name, title) {
  forgetTyped();
  closeDialog();
  // An answer that is on its way would not have the room yet.
  emit("wake");
  const others = state.latest.rooms.filter((room) => room.name !== name);
  state.latest.rooms = [...others, { ...roomNamed(name), title, joined: true }];
  enter(name);
  $("text").focus();
}

/** @param {string} room @param {string} title */
const join = async (room, title) => go(await ask("rooms", { body: { room } }), title);

/** @returns {Promise<Person[]>} */
const others = async () => (await command("people")).filter((/** @type {Person} */ person) => !person.this_host);

/** @param {string} title @param {string} note @param {() => unknown} action */
const row = (title, note, action) =>
  button(
    { class: "choice", onclick: guarded(action) },
    avatar(title),
    html("div", {}, html("bdi", { class: "one-line" }, title), html("span", { class: "faint" }, note)),
  );

async function openNewPrivate() {
  const name = field({
    id: "private-name",
    required: "",
    autofocus: "",
    placeholder: say("room_name"),
    "aria-label": say("room_name"),
  });
  const boxes = (await others()).map((person) => ({
    person,
    box: field({ type: "checkbox", id: `invite-${person.id}` }),
  }));
  const create = async () => {
    const members = boxes.filter(({ box }) => box.checked).map(({ person }) => person.id);
    const room = await command({ create_private: { name: name.value, members } });
    const { key, title } = await command({ room: { room } });
    go(key, title);
  };
  const head = html("div", { class: "row" }, name);
  openDialog(
    say("new_private"),
    html(
      "form",
      { onsubmit: guarded(create) },
      head,
      ...boxes.map(({ person, box }) => checkbox(person.title, box)),
      formButtons("create"),
    ),
  );
}

async function openNewChat() {
  const name = field({
    id: "new-room",
    required: "",
    autofocus: "",
    placeholder: say("room_name"),
    "aria-label": say("room_name"),
  });
  const form = html(
    "form",
    { class: "row", onsubmit: guarded(() => join(name.value.trim(), name.value.trim())) },
    name,
    html("button", { class: "main" }, say("join")),
  );
  const rooms = state.latest.rooms.filter(
    (room) => !room.joined && !room.closed && room.kind !== "direct" && (room.kind === "public" || room.members.length),
  );
  const listed = rooms.map((room) =>
    row(titleOf(room), room.has_guests ? say("with_guests") : room.members.join(", "), () =>
      join(room.name, room.title),
    ),
  );
  // A device can join only rooms that are there, and has no private ones.
  if (!state.latest.me.is_host)
    return openDialog(say("rooms"), ...listed, !rooms.length && html("p", {}, say("no_other_rooms")));
  const people = html("div", { id: "people" });
  openDialog(
    say("new_chat"),
    form,
    choice("new_private", openNewPrivate),
    rooms.length > 0 && html("h3", {}, say("rooms")),
    ...listed,
    html("h3", {}, say("members")),
    people,
  );
  const draw = (/** @type {Person} */ person) =>
    row(person.title, say(person.reachable ? "in_reach" : "out_of_reach"), () =>
      go(`@${person.id}`, `@${person.title}`),
    );
  people.append(...(await others()).map(draw));
}

async function openGuests() {
  const filter = field({ id: "guest-filter", type: "search", placeholder: say("search"), "aria-label": say("search") });
  const list = html("div", { id: "guests" }, html("p", { class: "faint" }, say("fetching")));
  /** @type {Guest[]} */
  let guests = [];
  /** @param {Guest} guest */
  const drawGuest = ({ nickname, host, host_title, present, muted, muted_by_host }) => {
    const toggle = () => ask("guests", { body: { nickname, host, muted: !muted }, patience: 30000 }).then(refresh);
    const facts = [
      say(present ? "signed_in" : "away"),
      muted ? say("is_muted") : muted_by_host && say("muted_by_host"),
    ];
    const who = html(
      "div",
      {},
      byline({ member: host_title, guest: nickname }),
      html("span", { class: "badge" }, facts.filter(Boolean).join(" · ")),
    );
    const verb = say(muted ? "unmute" : "mute");
    return html(
      "div",
      { class: "field" },
      who,
      button({ "aria-label": `${verb}: ${plainName(nickname)}`, onclick: guarded(toggle) }, verb),
    );
  };
  const draw = () => {
    const found = guests.filter((guest) =>
      `${guest.nickname} ${guest.host_title}`.toLowerCase().includes(filter.value.toLowerCase()),
    );
    const isCut = found.length > LISTED;
    const note = isCut ? say("guest_count", { shown: LISTED, count: found.length }) : !found.length && say("no_guests");
    list.replaceChildren(...found.slice(0, LISTED).map(drawGuest), html("p", { class: "faint" }, note));
  };
  const refresh = async () => {
    guests = await command("guests");
    draw();
  };
  filter.addEventListener("input", draw);
  openDialog(say("all_guests"), html("p", { class: "row" }, filter), list);
  await refresh().catch((failure) => {
    show(list);
    throw failure;
  });
}

export function crewChoices() {
  const { is_admin, is_host } = state.latest.me;
  const { name, kind, members } = openRoom();
  const leave = async () => {
    await command({ leave: { room: name } });
    closeDialog();
    closeRoom();
  };
  return [
    is_admin && choice("announce", openAnnounce),
    is_admin && choice("all_guests", openGuests),
    is_host && kind === "private" && members.length > 0 && choice("members", openMembers),
    is_host && name && kind !== "direct" && choice("leave", leave),
    html("a", { class: "choice", href: "/" }, say("map")),
  ];
}

/** @param {Line} line */
export function moderationChoices({ id, guest }) {
  if (!state.latest.me.is_admin || state.room.startsWith("@")) return [];
  return [
    choice("remove", () => confirm(say("confirm_remove")) && order({ action: "remove", id })),
    guest !== null && choice("mute_everywhere", () => order({ action: "mute_writer", id })),
  ];
}

$("new-chat").addEventListener("click", guarded(openNewChat));
