// The drawing of the mesh, and the same in words.

import { $, html, show, svg } from "./dom.js";
import { arrange, fit } from "./layout.js";

/** How long a lost link is drawn as such, and how long it keeps its ends in their places. */
const LOST_MS = 60000;
const REMEMBERED_MS = 600000;
const DENSE = 40;
/** Up to this many links, each has its speed written on it. */
const LABELLED_LINKS = 30;

const grade = (percent) => (percent >= 80 ? "good" : percent >= 50 ? "fair" : "poor");
const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");
const some = (names) => names.slice(0, 8).join(", ") + (names.length > 8 ? ` and ${names.length - 8} more` : "");

/** @param {{quality_percent: number, mbps?: number | null}} link */
export const summary = ({ quality_percent, mbps }) => `${quality_percent} %` + (mbps ? ` ${mbps} Mb/s` : "");

/** Puts each label beside its node where it covers nothing. One that fits nowhere waits for zooming, unless it matters. */
function labels(nodes, radius, size, width, height) {
  const taken = nodes.map(({ x, y }) => ({ left: x - radius, right: x + radius, top: y - radius, bottom: y + radius }));
  const isFree = (box) =>
    box.left >= 0 && box.right <= width && box.top >= 0 && box.bottom <= height &&
    !taken.some((it) => box.left < it.right && it.left < box.right && box.top < it.bottom && it.top < box.bottom);
  const matters = ({ flags }) => flags.here || flags.chosen || flags.critical || flags.away;
  return [...nodes].sort((a, b) => matters(b) - matters(a)).flatMap((node) => {
    const [long, off] = [node.label.length * size * 0.6, radius + 3];
    const spots = [[-long / 2, off], [-long / 2, -off - size], [off, -size / 2], [-off - long, -size / 2], [0, off], [-long, off], [0, -off - size], [-long, -off - size]];
    const boxes = spots.map(([x, y]) => ({ left: node.x + x, right: node.x + x + long, top: node.y + y, bottom: node.y + y + size }));
    const box = boxes.find(isFree) ?? (matters(node) && boxes[0]);
    if (!box) return [];
    taken.push(box);
    return svg("text", { x: box.left + long / 2, y: box.bottom - size / 6, "text-anchor": "middle", class: classes(node.flags) }, node.label);
  });
}

export class Drawing {
  /** Every link seen lately, by its ends. */
  #seen = new Map();
  #places = new Map();
  #shape = "";
  #zoom = 1;
  #graph;

  /** @param {(name: string) => void} choose */
  constructor(choose) {
    $("drawing").addEventListener("click", (event) => choose(event.target.closest(".node")?.dataset.name ?? ""));
    $("zoom-in").addEventListener("click", () => this.#zoomBy(1.5));
    $("zoom-out").addEventListener("click", () => this.#zoomBy(1 / 1.5));
    addEventListener("resize", () => this.#draw());
  }

  #zoomBy(factor) {
    const [view, before] = [$("viewport"), this.#zoom];
    this.#zoom = Math.min(Math.max(before * factor, 1), 12);
    const centred = (scrolled, size) => ((scrolled + size / 2) * this.#zoom) / before - size / 2;
    const [x, y] = [centred(view.scrollLeft, view.clientWidth), centred(view.scrollTop, view.clientHeight)];
    this.#draw();
    view.scrollTo(x, y);
  }

  /** @param graph A NetJSON NetworkGraph, as `meshd map --json` prints it. */
  update(graph) {
    const [now, ids] = [Date.now(), new Set(graph.nodes.map((node) => node.id))];
    for (const link of this.#seen.values()) link.lostAt ??= now;
    for (const link of graph.links) this.#seen.set(link.source + link.target, { ...link });
    for (const [key, { source, target, lostAt }] of this.#seen) {
      if (now - lostAt > REMEMBERED_MS || !ids.has(source) || !ids.has(target)) this.#seen.delete(key);
    }
    const links = [...this.#seen.values()].map((link) => [link.source, link.target]);
    const shape = graph.router_id + [...this.#seen.keys()].sort().join();
    if (shape !== this.#shape) this.#places = arrange([...new Set([graph.router_id, ...links.flat()])], links, this.#places);
    [this.#graph, this.#shape] = [graph, shape];
    this.#draw();
    this.#describe();
  }

  get #lost() {
    return [...this.#seen.values()].filter((link) => Date.now() - link.lostAt < LOST_MS);
  }

  #draw() {
    if (!this.#graph) return;
    const [graph, count] = [this.#graph, this.#places.size];
    const [width, height] = [$("viewport").offsetWidth, $("viewport").offsetHeight].map((size) => Math.floor((size - 1) * this.#zoom));
    const room = Math.sqrt((width * height) / count);
    const isDense = count > DENSE && room < 130 || room < 70;
    const [radius, at] = [isDense ? 6 : 9, fit(this.#places, width, height, Math.min(0.62 * room, 70))];
    const name = new Map(graph.nodes.map((node) => [node.id, node.label]));
    const line = ({ source, target }, kind, title) => {
      const [a, b, ends] = [at.get(source), at.get(target), [name.get(source), name.get(target)].sort().join(" – ")];
      return svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y, class: kind, "data-ends": ends }, svg("title", {}, `${ends}: ${title}`));
    };
    const cross = ({ source, target }) => {
      const [a, b] = [at.get(source), at.get(target)];
      return svg("path", { class: "cross", d: `M${(a.x + b.x) / 2} ${(a.y + b.y) / 2}m-6 -6l12 12m0 -12l-12 12` });
    };
    const lines = (kind) => graph.links.filter(kind).map((link) => line(link, kind(link), summary(link.properties)));
    const speed = ({ source, target, properties: { mbps } }) => {
      const [a, b] = [at.get(source), at.get(target)];
      const fits = Math.hypot(a.x - b.x, a.y - b.y) > 110;
      return mbps && fits ? svg("text", { class: "speed", x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 + 4, "text-anchor": "middle" }, `${mbps} Mb/s`) : [];
    };
    const nodes = graph.nodes.filter(({ id }) => at.has(id)).map(({ id, label, properties: { reachable, critical, in_room } }) => ({
      ...at.get(id),
      label,
      flags: { here: id === graph.router_id, chosen: label === $("member").value, away: !reachable, critical, listening: in_room },
    }));
    const mark = ({ x, y, label, flags }) =>
      svg(
        "g",
        { class: `node ${classes(flags)}`, "data-name": label, transform: `translate(${x} ${y})` },
        svg("title", {}, label),
        svg("circle", { class: "target", r: radius + 5 }),
        flags.critical
          ? svg("rect", { class: "mark", x: -radius, y: -radius, width: 2 * radius, height: 2 * radius, transform: "rotate(45)" })
          : svg("circle", { class: "mark", r: radius }),
      );
    Object.entries({ width, height, class: isDense ? "dense" : "" }).forEach(([key, value]) => $("drawing").setAttribute(key, value));
    show(
      $("drawing"),
      ...lines(({ properties }) => properties.tree && "tree"),
      ...lines(({ properties }) => grade(properties.quality_percent)),
      ...this.#lost.map((link) => line(link, "lost", "lost")),
      ...this.#lost.map(cross),
      ...lines(({ properties }) => properties.path),
      ...(graph.links.length <= LABELLED_LINKS ? graph.links.flatMap(speed) : []),
      ...nodes.map(mark),
      ...labels(nodes, radius + (isDense ? 1 : 4), isDense ? 11 : 14, width, height),
    );
  }

  #describe() {
    const { nodes, links, paths, router_id } = this.#graph;
    const name = (id) => nodes.find((node) => node.id === id).label;
    const named = (test) => nodes.filter((node) => test(node.properties)).map((node) => node.label);
    const pairs = (links) => links.map((link) => `${name(link.source)} – ${name(link.target)}`);
    const sentence = (title, items) => (items.length ? ` ${title}: ${some(items)}.` : "");
    show(
      $("summary"),
      `${named((it) => it.reachable).length} of ${nodes.length} members in reach.` +
        sentence("Out of reach", named((it) => !it.reachable)) +
        sentence("Just lost", pairs(this.#lost)) +
        sentence("The mesh would split without", named((it) => it.critical)),
    );
    const way = ({ active, hops, rtt_ms }) =>
      `${active ? "Active" : "Standby"}: ${[name(router_id), ...hops.map((hop) => hop.name)].join(" → ")}` +
      (rtt_ms === null ? ", broken there" : `, ${rtt_ms.toFixed(1)} ms`);
    const lines = [
      ...paths.map(way),
      $("member").value && !paths.length && `Looking for a path to ${$("member").value}…`,
      $("tree").value && (sentence("Tree", pairs(links.filter((link) => link.properties.tree))) || "That room has no tree now."),
    ];
    show($("ways"), ...lines.filter(Boolean).map((text) => html("li", {}, text)));
  }
}
