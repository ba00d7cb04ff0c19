// The organiser's page. It asks nothing of the mesh while it is hidden, so a forgotten tab costs no air.

import { showGuests, showInvites } from "./admin.js";

import { allowSound } from "./alarm.js";
import { showDevices } from "./devices.js";
import { $, api, html, input, offer, pause, select, show } from "./dom.js";
import { chosenNode, markTroubled, showHosts } from "./hosts.js";
import { Drawing } from "./map.js";
import { hostAt, setUpPlacing } from "./placing.js";
import { showFindings, showHeadline } from "./status.js";
import "./theme.js";
import { hasAlerts, showTimeline } from "./timeline.js";
import { showFailovers, showNeighbors, showTraffic } from "./traffic.js";
import { confirmReading, soundAlarm, unconfirmedOf } from "./urgent.js";

/** @import { Finding, Graph, Overview } from "./types.js" */

/** Why each repeated step last failed. @type {Map<Function, string>} */
const failures = new Map();
const drawing = new Drawing();

/** @type {Graph | undefined} */
let graph;

/**
 * Runs `step` for ever, `gap` milliseconds apart.
 * @param {number} gap @param {() => Promise<unknown>} step @param {() => boolean} runsWhileHidden
 */
async function repeat(gap, step, runsWhileHidden = () => false) {
  for (;;) {
    while (document.hidden && !runsWhileHidden()) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
    await step().then(
      () => failures.delete(step),
      (error) => failures.set(step, error.message),
    );
    const outage = failures.get(refreshFindings) ?? failures.get(refreshMap);
    showHeadline(graph, outage);
    show($("trouble"), !outage && [...failures.values()][0]);
    await pause(failures.has(step) ? 1000 : gap);
  }
}

/** @param {string} id */
function choose(id) {
  select("member").value = id;
  $("member").dispatchEvent(new Event("change"));
}

async function refreshOverview() {
  /** @type {Overview} */
  const { rank, is_admin, has_guests, status, members, neighbors } = await api("overview");
  const hasToken = rank === "chat" || rank === "root";
  /** @type {Record<string, boolean>} */
  const may = {
    rooms: rank !== "reader",
    chat: hasToken,
    guests: hasToken && has_guests,
    root: rank === "root",
    admin: rank === "root" && is_admin,
  };
  for (const part of document.querySelectorAll("[data-needs]")) {
    part.toggleAttribute("hidden", !may[part.getAttribute("data-needs") ?? ""]);
  }
  const forAdmins =
    "To arrange the map, invite or revoke, open the address that “sudo meshd web” prints on an admin's host.";
  $("locked").hidden = may.admin || rank === "device";
  show($("locked"), may.chat ? forAdmins : "For chat, guests and invites, open the address that “meshd web” prints.");
  show($("network"), status.network_title);
  show($("host"), `seen from ${status.title}`);
  const others = members.filter((member) => !member.this_host);
  offer(select("outcast"), [["", "Member…"], ...others.map(({ id, title }) => [id, title])]);
  showNeighbors(neighbors);
  showTraffic(status.counters);
  if (!may.chat) {
    select("tree").value = "";
    return;
  }
  await Promise.all([
    refreshRooms(),
    may.guests && showGuests(),
    may.root && showDevices(),
    may.admin && showInvites(),
  ]);
}

async function refreshRooms() {
  /** @type {{name: string, title: string, kind: string, joined: boolean, unread: number, alerts: number}[]} */
  const rooms = await api("rooms");

  const withTrees = rooms.filter((room) => room.kind !== "direct");
  offer(select("tree"), [["", "no room"], ...withTrees.map(({ name, title }) => [name, title])]);
  const joined = rooms.filter((room) => room.joined);
  const unread = joined.reduce((sum, room) => sum + room.unread, 0);
  show($("to-chat"), unread ? `Chat (${unread} new)` : "Chat");
  $("to-chat").classList.toggle(
    "main",
    joined.some((room) => room.alerts),
  );
}

/** This asks only the page's own host, so it goes on while the page is hidden. */
async function showUrgent() {
  const waiting = unconfirmedOf($("to-chat").hidden ? [] : await api("announcements"));
  soundAlarm(waiting, "Urgent");
  const draw = (/** @type {typeof waiting[0]} */ { id, author_title, text }) => {
    const onclick = () => {
      confirmReading(id);
      showUrgent().catch(() => {});
    };
    const ok = html("button", { type: "button", "data-id": id, onclick }, "OK");
    return html("p", { class: "row" }, html("span", {}, `Urgent, from ${author_title}: `, html("bdi", {}, text)), ok);
  };
  show($("urgent"), ...waiting.map(draw));
}

/** @param {Graph | undefined} graph */
const statesIn = (graph) => graph?.nodes.map(({ properties }) => properties.state + properties.visitor).join();

async function refreshMap() {
  const chosen = chosenNode();
  // Looking for a path to a lost host would flood the mesh in every round.
  const isTraced = chosen?.properties.reachable && !input("arranging").checked;
  const wanted = { member: isTraced ? chosen.id : "", room: select("tree").value };
  const query = Object.fromEntries(Object.entries(wanted).filter(([, value]) => value));
  /** @type {Graph} */
  const latest = await api("map", { query, patience: 60000 }).catch((error) => {
    // The chosen host may have been revoked.
    if (error.status) choose("");
    throw error;
  });
  if (statesIn(latest) !== statesIn(graph)) await refreshFindings();
  graph = latest;
  offer(select("member"), [["", "none"], ...graph.nodes.map(({ id, properties }) => [id, properties.title])]);
  $("remove-picture").hidden = !graph.picture;
  drawing.update(graph);
  showHosts(graph);
  showFailovers(graph);
}

async function refreshFindings() {
  /** @type {Finding[]} */
  const findings = await api("doctor");
  showFindings(findings);
  markTroubled(findings.flatMap((finding) => finding.members));
}

for (const list of [$("findings"), $("members")]) {
  list.addEventListener("click", (event) => {
    const id = hostAt(event);
    if (!id) return;
    choose(id);
    drawing.reveal(id);
    $("viewport").scrollIntoView({ block: "start" });
  });
}
$("close-card").addEventListener("click", () => choose(""));
// A window that is opened this way gets a copy of the token, and the map's alarm goes on beside it.
$("to-chat").addEventListener("click", () => open("/chat.html", "chat"));
setUpPlacing(drawing, choose);
repeat(2000, refreshOverview);
// The daemon paces these.
repeat(0, refreshMap);
repeat(5000, refreshFindings);
repeat(
  2000,
  () => showUrgent().catch(() => {}),
  () => true,
);
addEventListener("click", allowSound);
repeat(2000, showTimeline, hasAlerts);
