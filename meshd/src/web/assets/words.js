// Figures and states as people say them.

/** @import { Condition, Graph, HostReport, LinkProperties } from "./types.js" */

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 90) return `${seconds} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @param {number} kbps */
export const rate = (kbps) => (kbps < 1000 ? `${kbps} kb/s` : `${Number((kbps / 1000).toPrecision(2))} Mb/s`);

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/** @param {string[]} names */
export const some = (names) => names.slice(0, 8).join(", ") + (names.length > 8 ? ` and ${names.length - 8} more` : "");

/** Whether someone should go and look. @param {Condition} host */
export const isMissing = (host) => host.state === "lost" && !host.visitor;

/** The title of the member with this id or name. @param {Graph} graph @param {string} key */
export const titleOf = (graph, key) =>
  graph.nodes.find((node) => node.id === key || node.label === key)?.properties.title ?? key;

/** @param {Graph} graph @param {Condition} host */
export function stateOf(graph, { state, visitor, last_seen_s, last_seen_through }) {
  const ago = last_seen_s === null ? "" : ` ${span(last_seen_s)} ago`;
  const through = last_seen_through ? ` through ${titleOf(graph, last_seen_through)}` : "";
  if (state === "in_reach") return visitor ? "In reach, visiting" : "In reach";
  if (state === "pending") return "No word yet";
  if (state === "left") return `Shut down${ago}`;
  return `${visitor ? "Visitor, away" : "Out of reach"}, ${ago ? `last seen${ago}${through}` : "never seen"}`;
}

/** @param {HostReport} report */
export function power({ battery_percent, on_battery, undervoltage }) {
  const battery = battery_percent !== null && `${on_battery ? "Battery" : "Plugged in,"} ${battery_percent} %`;
  if (undervoltage) return battery ? `${battery}, undervoltage` : "Undervoltage";
  return battery || (undervoltage === false ? "Supply good" : "");
}

/** @param {LinkProperties} link */
export function linkSummary({ quality_percent, mbps, traffic_kbps, load_percent }) {
  const load = traffic_kbps && `carries ${rate(traffic_kbps)} (${load_percent} % used)`;
  return [`quality ${quality_percent} %`, mbps && `${mbps} Mb/s`, load].filter(Boolean).join(", ");
}
