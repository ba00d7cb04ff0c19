// The table of hosts, and the card of the chosen one.

import { $, api, attempt, html, input, onSubmit, select, show, table } from "./dom.js";
import { count, isMissing, linkSummary, power, rate, span, stateOf, titleOf } from "./words.js";

/** @import { Graph, MapNode } from "./types.js" */

/** Further rows are behind a button. */
const SHOWN = 15;
const HEADINGS = ["Host", "State", "Power", "Temperature", "Traffic", "Channel load", "Up for", "Version", "Address"];

let showsAll = false;
/** @type {Graph | undefined} */
let graph;
/** The ids of the hosts that a problem is about. @type {Set<string>} */
let troubled = new Set();

export const chosenNode = () => graph?.nodes.find((node) => node.id === select("member").value);

/** @param {MapNode} node */
function mood({ id, properties }) {
  if (isMissing(properties)) return "bad";
  if (!properties.reachable) return "unknown";
  return troubled.has(id) ? "fair" : "good";
}

/** A cell for each heading after the first two. What a lost host last said of its power is still worth knowing. */
function facts(/** @type {MapNode} */ { local_addresses, properties: { host, reachable } }) {
  if (!host) return ["", "", "", "", "", "", local_addresses[0]];
  const live = [
    host.temperature_c === null ? "" : `${host.temperature_c} °C`,
    `↑ ${rate(host.sending_kbps)} ↓ ${rate(host.receiving_kbps)}`.replace(/(?<=[↑↓\d]) /g, "\u00a0"),
    host.channel_load_percent === null ? "" : `${host.channel_load_percent} %`,
    span(host.uptime_s + host.age_s),
  ];
  return [power(host), ...live.map((text) => (reachable ? text : "")), host.version, local_addresses[0]];
}

/** @param {Graph} graph */
function showTable(graph) {
  const wanted = input("filter").value.trim().toLowerCase();
  const matches = (/** @type {MapNode} */ node) =>
    [node.label, node.properties.title, ...node.local_addresses].some((text) => text.toLowerCase().includes(wanted));
  const rank = (/** @type {MapNode} */ node) => ["bad", "fair", "good", "unknown"].indexOf(mood(node));
  const byTitle = new Intl.Collator([], { numeric: true }).compare;
  const nodes = graph.nodes
    .filter(matches)
    .sort((a, b) => rank(a) - rank(b) || byTitle(a.properties.title, b.properties.title));
  const row = (/** @type {MapNode} */ node) => [
    html("button", { type: "button", class: "link", "data-member": node.id }, html("bdi", {}, node.properties.title)),
    html(
      "span",
      { class: `state ${mood(node)}` },
      node.id === graph.router_id ? "This host" : stateOf(graph, node.properties),
    ),
    ...facts(node),
  ];
  const rows = nodes.slice(0, showsAll ? nodes.length : SHOWN).map(row);
  // A column of which no host knows anything is left out.
  const isUsed = (/** @type {unknown} */ _, /** @type {number} */ column) => rows.some((cells) => cells[column]);
  table(
    $("members"),
    HEADINGS.filter(isUsed),
    rows.map((cells) => cells.filter(isUsed)),
    "No host matches.",
  );
  $("more-members").hidden = rows.length === nodes.length;
  show($("more-members"), `Show all ${nodes.length}`);
}

/** @param {Graph} graph @param {MapNode} node */
function showCard(graph, node) {
  const { title, reachable, dependents, visitor, place } = node.properties;
  show($("card-title"), html("bdi", {}, title));
  const onlyWay =
    dependents > 0 && ` It is the only way to ${count(dependents, "host")}; a second relay near it would help.`;
  show($("card-state"), html("span", { class: `state ${mood(node)}` }, `${stateOf(graph, node.properties)}.`), onlyWay);
  const pairs = [["Name", `${node.label}.mesh`], ...facts(node).map((text, at) => [HEADINGS[at + 2], text])];
  const known = pairs.filter(([, text]) => text);
  show($("card-facts"), ...known.flatMap(([heading, text]) => [html("dt", {}, heading), html("dd", {}, text)]));
  const links = graph.links
    .filter((link) => link.source === node.id || link.target === node.id)
    .sort((a, b) => (b.properties.mbps ?? 0) - (a.properties.mbps ?? 0))
    .map(
      ({ source, target, properties }) =>
        `${titleOf(graph, source === node.id ? target : source)}: ${linkSummary(properties)}`,
    );
  const more = links.length > 6 ? [`and ${count(links.length - 6, "more link")}`] : [];
  show($("card-links"), ...[...links.slice(0, 6), ...more].map((text) => html("li", {}, text)));
  const isOther = reachable && node.id !== graph.router_id;
  const ways = graph.paths
    .filter((path) => path.rtt_ms === null || path.hops.at(-1)?.name === node.label)
    .map(({ active, hops, rtt_ms }) => {
      const way = [graph.router_id, ...hops.map((hop) => hop.name)].map((key) => titleOf(graph, key)).join(" → ");
      return `${active ? "Active" : "Standby"}: ${way}, ${rtt_ms === null ? "broken there" : `${rtt_ms.toFixed(1)} ms`}`;
    });
  show($("ways"), ...(ways.length || !isOther ? ways : ["Looking for a path…"]).map((text) => html("li", {}, text)));
  $("speed").hidden = !isOther;
  $("unplace").hidden = !place;
  show($("visitor"), visitor ? "Not a visitor's" : "Mark as a visitor's");
}

export function redrawHosts() {
  if (!graph) return;
  const node = chosenNode();
  $("card").hidden = !node;
  showTable(graph);
  if (node) showCard(graph, node);
}

/** @param {Graph} latest */
export function showHosts(latest) {
  graph = latest;
  redrawHosts();
}

/** @param {string[]} ids */
export function markTroubled(ids) {
  troubled = new Set(ids);
  redrawHosts();
}

/** Changes what admins have marked the chosen host with. @param {object} edit */
const mark = (edit) => api("site", { body: { member: select("member").value, ...edit } });

$("filter").addEventListener("input", redrawHosts);
$("more-members").addEventListener("click", () => {
  showsAll = true;
  redrawHosts();
});
$("member").addEventListener("change", () => {
  show($("card-result"));
  show($("card-trouble"));
  redrawHosts();
});
$("visitor").addEventListener("click", () =>
  attempt($("card-trouble"), () => mark({ edit: "visitor", visitor: !chosenNode()?.properties.visitor })),
);
$("unplace").addEventListener("click", () => attempt($("card-trouble"), () => mark({ edit: "place", place: null })));
onSubmit($("retitle"), $("card-trouble"), async () => {
  await mark({ edit: "title", title: input("new-title").value.trim() || null });
  input("new-title").value = "";
});
onSubmit($("speed"), $("card-trouble"), async () => {
  const title = chosenNode()?.properties.title;
  show($("card-result"), "Measuring for about eight seconds…");
  const speed = await api("speed", { body: { member: select("member").value }, patience: 45000 }).finally(() =>
    show($("card-result")),
  );
  const delay = speed.rtt_ms === null ? "" : `, round trip ${speed.rtt_ms.toFixed(1)} ms`;
  show(
    $("card-result"),
    `To ${title} ${speed.send_mbps} Mb/s, from it ${speed.receive_mbps} Mb/s, loss ${speed.loss_percent} %${delay}.`,
  );
});
