// Guests, invites and revoking, on the organiser's page.

import { $, api, attempt, html, input, onSubmit, qrCode, select, show, table } from "./dom.js";

/** @import { Overview } from "./types.js" */

/**
 * A button that shows in the element `trouble` why its `action` failed.
 * @param {string} text @param {string} label @param {string} trouble @param {() => Promise<unknown>} action
 */
export const actionButton = (text, label, trouble, action) =>
  html("button", { type: "button", "aria-label": label, onclick: () => attempt($(trouble), action) }, text);

export async function showGuests() {
  /** @type {{nickname: string, address: string, muted: boolean}[]} */
  const guests = await api("guests");
  const rows = guests.map(({ nickname, address, muted }) => {
    const verb = muted ? "Unmute" : "Mute";
    const toggle = () => api("guests", { body: { nickname, muted: !muted } }).then(showGuests);
    return [html("bdi", {}, nickname), address, actionButton(verb, `${verb} ${nickname}`, "guests-trouble", toggle)];
  });
  table($("guests"), ["Nickname", "Address", "Action"], rows, "No guest has picked a nickname.");
}

/** @param {string} message @param {{invite: string, code: Parameters<typeof qrCode>[0]}} made */
function showInvite(message, { invite, code }) {
  show($("admin-done"), `${message} Anyone who has this line can join with “meshd join”. It is shown only now.`);
  show($("new-invite"), qrCode(code, "QR code of the invite"), html("code", {}, invite));
}

/** @param {object} body */
async function order(body) {
  const { message, invite } = await api("orders", { body });
  if (invite) showInvite(`${message} The invite below replaces it.`, invite);
  else show($("admin-done"), message);
  await showInvites();
}

/** @typedef {{id: string, name: string, heard_by: string}} Waiting */

/** @param {Waiting[]} hosts */
function showWaiting(hosts) {
  const rows = hosts.map(({ id, name, heard_by }) => {
    const admit = async () =>
      confirm(`Admit ${name}? Whoever stole the invite can choose any name, so be sure that it is yours.`) &&
      order({ action: "admit", hosts: [id] });
    return [name, id, heard_by, actionButton("Admit…", `Admit ${name}, ${id}`, "admin-trouble", admit)];
  });
  $("waiting").hidden = !rows.length;
  table($("waiting"), ["Waiting host", "Id", "Near", "Action"], rows, "");
}

export async function showInvites() {
  /** @type {{id: string, label: string | null, title: string | null, state: string, members: string[], waiting: Waiting[]}[]} */
  const invites = await api("invites");
  showWaiting(invites.flatMap(({ waiting }) => waiting));
  const rows = invites.map(({ id, label, title, state, members }) => {
    const close = async () =>
      confirm("Let nobody else join with this invite?") && order({ action: "close_invite", invite: id });
    const action = state === "open" && actionButton("Close…", `Close the invite ${id}`, "admin-trouble", close);
    return [title ?? label ?? id, state, `${members.length}`, action];
  });
  table($("invites"), ["Invite", "State", "Members", "Action"], rows, "No invite has been made.");
}

onSubmit($("invite"), $("admin-trouble"), async () => {
  showInvite("", await api("invites", { body: { label: input("label").value.trim() } }));
  await showInvites();
});

onSubmit($("revoke"), $("admin-trouble"), async () => {
  const { value: member, text: name } = select("outcast").selectedOptions[0];
  if (!confirm(`Put ${name} out of the network, and replace the invite that it used? This cannot be undone.`)) return;
  /** @type {Overview} */
  const { members } = await api("overview");
  const isAdmin = members.some(({ id, admin }) => id === member && admin);
  const undo =
    isAdmin && confirm(`${name} is an admin. Undo its revocations, approvals and invites, as for a stolen host?`);
  if (isAdmin && !undo && !confirm(`Keep the orders of ${name} in force for good?`)) return;
  await order({ action: "revoke", member, undo });
});
