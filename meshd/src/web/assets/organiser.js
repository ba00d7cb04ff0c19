// The organiser's page. Nothing is asked for while it is hidden, so a forgotten tab costs the mesh nothing.

import { showGuests, showInvites } from "./admin.js";
import { Conversation } from "./chat.js";
import { $, api, html, offer, onSubmit, pause, show, svg, table } from "./dom.js";
import { Drawing, summary } from "./map.js";

/** Points in a traffic graph. */
const SAMPLES = 60;

const may = { chat: false, guests: false, admin: false };
const troubles = new Map();
const samples = [];
const drawing = new Drawing((name) => ($("member").value = name));
const conversation = new Conversation(() => Promise.resolve());

/** Runs `step` for ever, `gap` milliseconds apart. */
async function repeat(gap, step) {
  for (;;) {
    while (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    await Promise.resolve(step()).then(() => troubles.delete(step), (error) => troubles.set(step, error.message));
    show($("trouble"), [...troubles.values()][0] ?? "");
    await pause(troubles.has(step) ? 1000 : gap);
  }
}

function showTraffic({ counters }) {
  if (counters.sent < samples[samples.length - 1]?.sent) samples.length = 0;
  samples.push({ ...counters, at: performance.now() / 1000 });
  samples.splice(0, samples.length - SAMPLES - 1);
  const tile = ([key, title]) => {
    const rates = samples.slice(1).map((it, at) => Math.max(it[key] - samples[at][key], 0) / (it.at - samples[at].at));
    const points = rates.map((rate, at) => `${SAMPLES - rates.length + at},${1 - rate / Math.max(...rates, 10)}`).join(" ");
    const graph = svg("svg", { viewBox: `0 0 ${SAMPLES - 1} 1`, preserveAspectRatio: "none", "aria-hidden": "true" }, svg("polyline", { points }));
    return html("div", {}, html("dt", {}, title), html("dd", {}, Math.round(rates[rates.length - 1] ?? 0).toLocaleString(), graph));
  };
  show($("rates"), ...Object.entries({ sent: "Sent", delivered: "Received", relayed: "Relayed" }).map(tile));
  const drops = Object.entries(counters.dropped).map(([reason, count]) => `${count} ${reason.replace(/_/g, " ")}`);
  show($("drops"), drops.length ? `Dropped since the start: ${drops.join(", ")}.` : "Nothing dropped.");
}

async function showOverview() {
  const { rank, is_admin, has_guests, status, members, neighbors } = await api("overview");
  Object.assign(may, { chat: rank !== "nobody", guests: rank !== "nobody" && has_guests, admin: rank === "root" && is_admin });
  for (const part of document.querySelectorAll("[data-needs]")) part.hidden = !may[part.dataset.needs];
  $("locked").hidden = rank === "root";
  show($("locked"), may.chat ? "For invites and revoking, open the address that “sudo meshd web” prints." : "For chat, guests and invites, open the address that “meshd web” prints.");
  document.title = `${status.network} · meshd`;
  show($("network"), status.network);
  show($("host"), `seen from ${status.name}, ${status.ipv4}`);
  const others = members.filter((it) => !it.this_host);
  offer($("member"), [["", "nobody"], ...others.map(({ name }) => [name, name])]);
  offer($("outcast"), [["", "Member…"], ...others.map(({ id, name }) => [id, name])]);
  const row = (it) => [
    it.name,
    it.stalled ? "stalled" : `${it.quality_percent} %`,
    `${it.mbps} Mb/s`,
    it.signal_dbm === null ? "–" : `${it.signal_dbm} dBm`,
    `${it.rtt_ms.toFixed(1)} ms`,
    it.interface,
  ];
  table($("neighbors"), ["Name", "Quality", "Speed", "Signal", "Round trip", "Interface"], neighbors.map(row), "Nobody is in direct range.");
  showTraffic(status);
  if (!may.chat) return ($("tree").value = ""), conversation.open("");
  await Promise.all([showRooms(), may.guests && showGuests(), may.admin && showInvites()]);
}

async function showRooms() {
  const rooms = await api("rooms");
  offer($("tree"), [["", "no room"], ...rooms.filter((it) => it.kind !== "direct").map(({ name }) => [name, name])]);
  const joined = rooms.filter((it) => it.joined).map(({ name, unread }) => [name, unread && name !== conversation.room ? `${name} (${unread} new)` : name]);
  // A direct room is listed only once something has been said in it.
  const isUnlisted = conversation.room.startsWith("@") && !joined.some(([name]) => name === conversation.room);
  offer($("room"), isUnlisted ? [...joined, [conversation.room, conversation.room]] : joined);
  if (joined.some(([name]) => name === conversation.room) || isUnlisted) $("room").value = conversation.room;
  conversation.open($("room").value);
}

async function showMap() {
  const query = Object.fromEntries([["member", $("member").value], ["room", $("tree").value]].filter(([, value]) => value));
  const graph = await api("map", { query, patience: 60000 });
  drawing.update(graph);
  const name = new Map(graph.nodes.map((node) => [node.id, node.label]));
  const around = new Map(graph.nodes.map((node) => [node.id, []]));
  for (const { source, target, properties } of graph.links) {
    around.get(source).push(`${name.get(target)} ${summary(properties)}`);
    around.get(target).push(`${name.get(source)} ${summary(properties)}`);
  }
  const member = ({ id, label, local_addresses, properties: { reachable, critical } }) =>
    [label, !reachable ? html("span", { class: "trouble" }, "out of reach") : critical ? "critical" : "ok", local_addresses[0], around.get(id).sort().join(", ")];
  table($("members"), ["Name", "State", "Address", "Links"], graph.nodes.map(member), "");
  const ago = (seconds) => (seconds < 60 ? `${seconds} s ago` : `${Math.floor(seconds / 60)} min ago`);
  const failover = (it) => [`${it.host} – ${it.left}`, it.destination, `${it.took_ms} ms`, ago(it.age_s)];
  table($("failovers"), ["Link", "Traffic for", "Took", "When"], graph.failovers.map(failover), "None in the last hour.");
}

async function showFindings() {
  const item = ({ problem, cure }) => html("li", {}, html("span", { class: "trouble" }, `Problem: ${problem}.`), html("br"), `Cure: ${cure}.`);
  const findings = await api("doctor");
  show($("findings"), ...(findings.length ? findings.map(item) : [html("li", {}, "No problems found.")]));
}

$("room").addEventListener("change", () => conversation.open($("room").value));
onSubmit($("join"), $("send-trouble"), async () => {
  conversation.open(await api("rooms", { body: { room: $("new-room").value.trim() } }));
  $("new-room").value = "";
  await showRooms();
  $("text").focus();
});
repeat(2000, showOverview);
// The daemon paces these.
repeat(0, showMap);
repeat(15000, showFindings);
