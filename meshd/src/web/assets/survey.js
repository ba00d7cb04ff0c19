// The site survey on a phone, for whoever carries a relay.

import { $, api, html, pause, show } from "./dom.js";
import "./theme.js";

/** @import { Survey } from "./types.js" */

const MOODS = { none: "bad", poor: "bad", fair: "fair", good: "good" };
const WORDS = { none: "silent", poor: "weak", fair: "usable", good: "strong" };
/** The speed that fills a bar. The scale is logarithmic, since the low end matters most. */
const FULL_MBPS = 50;

/** @param {Survey["neighbors"][number]} link */
function item({ title, grade, signal_dbm, mbps }) {
  const value = Math.log1p(mbps) / Math.log1p(FULL_MBPS);
  return html(
    "li",
    { class: MOODS[grade] },
    html("bdi", {}, title),
    html("strong", {}, WORDS[grade]),
    html("progress", { value, "aria-hidden": "true" }),
    html("span", {}, `${mbps} Mb/s`),
    html("span", {}, signal_dbm !== null && `${signal_dbm} dBm`),
  );
}

async function refresh() {
  /** @type {Survey} */
  const { host, grade, verdict, neighbors } = await api("survey", { patience: 3000 });
  show($("host"), host);
  $("headline").className = MOODS[grade];
  show($("headline"), verdict);
  show($("spot"), ...neighbors.map(item));
}

for (;;) {
  if (!document.hidden) {
    await refresh().catch((/** @type {Error} */ error) => {
      $("headline").className = "unknown";
      show($("headline"), error.message);
      show($("spot"));
    });
  }
  await pause(1000);
}
