// The engineer's part of the page: this host's packets, links and the latest failovers.

import { $, html, show, svg, table } from "./dom.js";
import { span, titleOf } from "./words.js";

/** @import { Counters, Graph, Neighbor } from "./types.js" */

/** Points in a traffic graph. */
const SAMPLES = 60;
/** @type {["sent" | "delivered" | "relayed", string][]} */
const RATES = [
  ["sent", "Sent"],
  ["delivered", "Received"],
  ["relayed", "Relayed"],
];

/** @type {(Counters & {at: number})[]} */
const samples = [];

/** @param {Counters} counters */
export function showTraffic(counters) {
  // The daemon has restarted.
  if (counters.sent < (samples.at(-1)?.sent ?? 0)) samples.length = 0;
  samples.push({ ...counters, at: performance.now() / 1000 });
  samples.splice(0, samples.length - SAMPLES - 1);
  const tiles = RATES.map(([key, title]) => {
    const rates = samples
      .slice(1)
      .map((now, at) => Math.max(now[key] - samples[at][key], 0) / (now.at - samples[at].at));
    const points = rates
      .map((rate, at) => `${SAMPLES - rates.length + at},${1 - rate / Math.max(...rates, 10)}`)
      .join(" ");
    const frame = { viewBox: `0 0 ${SAMPLES - 1} 1`, preserveAspectRatio: "none", "aria-hidden": "true" };
    const graph = svg("svg", frame, svg("polyline", { points }));
    return html(
      "div",
      {},
      html("dt", {}, title),
      html("dd", {}, Math.round(rates.at(-1) ?? 0).toLocaleString(), graph),
    );
  });
  show($("rates"), ...tiles);
  const drops = Object.entries(counters.dropped).map(([reason, count]) => `${count} ${reason.replace(/_/g, " ")}`);
  show($("drops"), drops.length ? `Dropped since the start: ${drops.join(", ")}.` : "Nothing dropped.");
}

/** @param {Neighbor[]} neighbors */
export function showNeighbors(neighbors) {
  const rows = neighbors.map((link) => [
    link.title,
    link.stalled ? "stalled" : `${link.quality_percent} %`,
    `${link.mbps} Mb/s`,
    link.signal_dbm !== null && `${link.signal_dbm} dBm`,
    `${link.rtt_ms.toFixed(1)} ms`,
    link.interface,
  ]);
  table(
    $("neighbors"),
    ["Name", "Quality", "Speed", "Signal", "Round trip", "Interface"],
    rows,
    "Nobody is in direct range.",
  );
}

/** @param {Graph} graph */
export function showFailovers(graph) {
  const rows = graph.failovers.map(({ host, left, destination, took_ms, age_s }) => [
    `${titleOf(graph, host)} – ${titleOf(graph, left)}`,
    titleOf(graph, destination),
    `${took_ms} ms`,
    `${span(age_s)} ago`,
  ]);
  table($("failovers"), ["Link", "Traffic for", "Took", "When"], rows, "None in the last hour.");
}
