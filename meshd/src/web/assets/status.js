// The top of the organiser's page: the state in one line, and the problems.

import { $, html, show } from "./dom.js";
import { count, isMissing } from "./words.js";

/** @import { Finding, Graph } from "./types.js" */

/** More problems than this are behind a button, so that the map stays in sight. */
const SHOWN = 4;
const URGENCY = { now: "Now", soon: "Soon", later: "Later" };

let showsAll = false;
/** @type {Finding[] | undefined} */
let findings;

/** @param {Graph} graph @returns {{mood: string, text: string}} */
function judge(graph) {
  const hosts = graph.nodes.map((node) => node.properties);
  const near = hosts.filter((host) => host.reachable).length;
  const missing = hosts.filter(isMissing).length;
  const pending = hosts.filter((host) => host.state === "pending").length;
  const excused = hosts.length - near - missing - pending;
  const problems = findings?.length ?? 0;
  if (near === 1 && findings?.some((finding) => finding.check === "alone")) {
    return { mood: "bad", text: "This host is alone. It reaches no other." };
  }
  if (missing) {
    return { mood: "bad", text: `${missing} of ${hosts.length} hosts ${missing === 1 ? "is" : "are"} out of reach.` };
  }
  if (pending) return { mood: "unknown", text: `${near} of ${hosts.length} hosts have been heard from so far.` };
  const all = near === 1 ? "This is the only host" : `All ${near} hosts are in reach`;
  const but = problems ? `, but there ${problems === 1 ? "is" : "are"} ${count(problems, "problem")}` : "";
  const rest = excused ? ` ${excused} more ${excused === 1 ? "has" : "have"} left.` : "";
  const isUrgent = findings?.some((finding) => finding.urgency === "now");
  return { mood: isUrgent ? "bad" : problems ? "fair" : "good", text: `${all}${but}.${rest}` };
}

/** @param {Graph | undefined} graph @param {string | undefined} failure Why the daemon gives no answer. */
export function showHeadline(graph, failure) {
  if (!graph && !failure) return;
  const stale = `This page is out of date. ${failure}`;
  const { mood, text } = graph && !failure ? judge(graph) : { mood: "unknown", text: stale };
  $("headline").className = mood;
  document.body.classList.toggle("stale", Boolean(failure));
  show($("headline"), text);
  // The map of a hidden page is old, and an alarm may have set the title since.
  if (!document.hidden) document.title = `${mood === "bad" ? "⚠ " : ""}${graph?.title ?? "meshd"} · ${text}`;
}

/** The daemon's phrase as a sentence, with its commands set apart. @param {string} text */
const sentence = (text) => `${text}.`.split("`").map((part, at) => (at % 2 ? html("code", {}, part) : part));

function draw() {
  const all = findings ?? [];
  const item = (/** @type {Finding} */ { problem, cure, urgency, members }) =>
    html(
      "li",
      { class: urgency },
      html("span", { class: "urgency" }, URGENCY[urgency]),
      html(
        "div",
        {},
        html("p", { class: "problem" }, ...sentence(problem.replace(/^(this|the|a|an|another) /, capital))),
        html("p", {}, ...sentence(capital(cure))),
      ),
      members.length > 0 && html("button", { type: "button", "data-member": members[0] }, "Show"),
    );
  $("problems").hidden = !all.length;
  show($("findings"), ...all.slice(0, showsAll ? all.length : SHOWN).map(item));
  $("more-findings").hidden = showsAll || all.length <= SHOWN;
  show($("more-findings"), `Show ${all.length - SHOWN} more`);
}

/** @param {string} text */
const capital = (text) => text[0].toUpperCase() + text.slice(1);

/** @param {Finding[]} latest The most urgent first. */
export function showFindings(latest) {
  findings = latest;
  draw();
}

$("more-findings").addEventListener("click", () => {
  showsAll = true;
  draw();
});
