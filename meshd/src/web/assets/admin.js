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

/** @param {object} body @returns {Promise<{message: string, open_invite: string | null}>} */
async function order(body) {
  const done = await api("orders", { body });
  show($("admin-done"), done.message);
  await showInvites();
  return done;
}

export async function showInvites() {
  /** @type {{id: string, label: string | null, title: string | null, state: string, members: string[]}[]} */
  const invites = await api("invites");
  const rows = invites.map(({ id, label, title, state, members }) => {
    const close = async () =>
      confirm("Let nobody else join with this invite?") && order({ action: "close_invite", invite: id });
    const action = state === "open" && actionButton("Close…", `Close the invite ${id}`, "admin-trouble", close);
    return [title ?? label ?? id, state, `${members.length}`, action];
  });
  table($("invites"), ["Invite", "State", "Members", "Action"], rows, "No invite has been made.");
}

onSubmit($("invite"), $("admin-trouble"), async () => {
  const { invite, code } = await api("invites", { body: { label: input("label").value.trim() } });
  show($("admin-done"), "Anyone who has this line can join with “meshd join”. It is shown only now.");
  show($("new-invite"), qrCode(code, "QR code of the invite"), html("code", {}, invite));
  await showInvites();
});

onSubmit($("revoke"), $("admin-trouble"), async () => {
  const { value: member, text: name } = select("outcast").selectedOptions[0];
  if (!confirm(`Put ${name} out of the network? This cannot be undone.`)) return;
  /** @type {Overview} */
  const { members } = await api("overview");
  const isAdmin = members.some(({ id, admin }) => id === member && admin);
  const undo =
    isAdmin && confirm(`${name} is an admin. Undo its revocations, approvals and invites, as for a stolen host?`);
  if (isAdmin && !undo && !confirm(`Keep the orders of ${name} in force for good?`)) return;
  const { open_invite: invite } = await order({ action: "revoke", member, undo });
  const question = `The invite that ${name} used is still open, so it could join again. Close it? Those already in will stay.`;
  if (invite && confirm(question)) await order({ action: "close_invite", invite });
});
