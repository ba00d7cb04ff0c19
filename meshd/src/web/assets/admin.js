// Guests, invites and revoking, on the organiser's page.

import { $, api, html, onSubmit, qrCode, show, table } from "./dom.js";

/** A button that shows in `trouble` why its `action` failed. */
const button = (text, label, trouble, action) =>
  html("button", { type: "button", "aria-label": label, onclick: () => (show($(trouble)), action().catch((error) => show($(trouble), error.message))) }, text);

export async function showGuests() {
  const row = ({ nickname, address, muted }) => {
    const verb = muted ? "Unmute" : "Mute";
    const toggle = () => api("guests", { body: { nickname, muted: !muted } }).then(showGuests);
    return [html("bdi", {}, nickname), address, button(verb, `${verb} ${nickname}`, "guests-trouble", toggle)];
  };
  table($("guests"), ["Nickname", "Address", "Action"], (await api("guests")).map(row), "No guest has picked a nickname.");
}

async function order(body) {
  const done = await api("orders", { body });
  show($("admin-done"), done.message);
  await showInvites();
  return done;
}

export async function showInvites() {
  const row = ({ id, label, state, members }) => {
    const close = async () => confirm("Let nobody else join with this invite?") && order({ action: "close_invite", invite: id });
    return [label ?? id, state, `${members.length}`, state === "open" ? button("Close…", `Close the invite ${id}`, "admin-trouble", close) : ""];
  };
  table($("invites"), ["Invite", "State", "Members", "Action"], (await api("invites")).map(row), "No invite has been made.");
}

onSubmit($("invite"), $("admin-trouble"), async () => {
  const { invite, code } = await api("invites", { body: { label: $("label").value.trim() } });
  show($("admin-done"), "Anyone who has this line can join with “meshd join”. It is shown only now.");
  show($("new-invite"), qrCode(code, "QR code of the invite"), html("code", {}, invite));
  await showInvites();
});

onSubmit($("revoke"), $("admin-trouble"), async () => {
  const { value: member, text: name } = $("outcast").selectedOptions[0];
  if (!confirm(`Put ${name} out of the network? This cannot be undone.`)) return;
  const { members } = await api("overview");
  const isAdmin = members.some(({ id, admin }) => id === member && admin);
  const undo = isAdmin && confirm(`${name} is an admin. Undo its revocations, approvals and invites, as for a stolen host?`);
  if (isAdmin && !undo && !confirm(`Keep the orders of ${name} in force for good?`)) return;
  const { open_invite: invite } = await order({ action: "revoke", member, undo });
  if (invite && confirm(`The invite that ${name} used is still open, so it could join again. Close it? Those already in will stay.`)) {
    await order({ action: "close_invite", invite });
  }
});
