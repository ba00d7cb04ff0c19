// The drawing of the mesh.

import { $, authorization, select, show, svg } from "./dom.js";
import { Labels } from "./labels.js";
import { layOut, positions } from "./positions.js";
import { count, isMissing, linkSummary, some, span, stateOf } from "./words.js";

/** @import { Ends, Graph, MapLink, MapNode, Point } from "./types.js" */

/** How long a link between hosts in reach is drawn after it has gone, and how long it keeps them in their places. */
const LOST_MS = 60000;
const REMEMBERED_MS = 600000;
/** With fewer pixels than this between hosts, everything is drawn smaller. */
const DENSE_SPACING = 100;
/** With more links than this, too, they are drawn thin. */
const MANY_LINKS = 60;
/** Up to this many links, each has its speed written on it. On a larger map only busy ones have. */
const LABELLED_LINKS = 30;
const BUSY_PERCENT = 50;
const LONGEST_LABEL = 24;

/** @param {number} percent */
const grade = (percent) => (percent >= 80 ? "good" : percent >= 50 ? "fair" : "poor");
/** @param {Record<string, boolean>} flags */
const classes = (flags) =>
  Object.keys(flags)
    .filter((name) => flags[name])
    .join(" ");

export class Drawing {
  /** Every link seen lately, by its ends. @type {Map<string, Ends & {lostAt?: number}>} */
  #seen = new Map();
  /** Places that have been changed here, which count until the daemon's answers have them. @type {Map<string, Point>} */
  #moved = new Map();
  /** @type {Map<string, Point>} */
  #points = new Map();
  /** @type {Map<string, MapNode>} */
  #nodes = new Map();
  #zoom = 1;
  /** @type {Graph | undefined} */
  #graph;
  #picture = /** @type {HTMLImageElement} */ ($("picture"));

  constructor() {
    $("zoom-in").addEventListener("click", () => this.#zoomBy(1.5));
    $("zoom-out").addEventListener("click", () => this.#zoomBy(1 / 1.5));
    $("member").addEventListener("change", () => this.draw());
    new ResizeObserver(() => this.draw()).observe($("viewport"), { box: "border-box" });
    this.#picture.addEventListener("load", () => this.#onPicture(true));
    this.#picture.addEventListener("error", () => {
      this.#onPicture(false);
      setTimeout(() => delete this.#picture.dataset.hash, 30000);
    });
  }

  /** @param {boolean} isShown */
  #onPicture(isShown) {
    const { naturalWidth, naturalHeight } = this.#picture;
    this.#picture.hidden = !isShown;
    $("picture-trouble").hidden = isShown || !this.#graph?.picture;
    $("viewport").classList.toggle("pictured", isShown);
    $("viewport").style.aspectRatio = isShown ? `${naturalWidth} / ${naturalHeight}` : "";
    this.draw();
  }

  /** @param {number} factor */
  #zoomBy(factor) {
    const view = $("viewport");
    const before = this.#zoom;
    this.#zoom = Math.min(Math.max(before * factor, 1), 12);
    const scale = this.#zoom / before;
    const x = (view.scrollLeft + view.clientWidth / 2) * scale - view.clientWidth / 2;
    const y = (view.scrollTop + view.clientHeight / 2) * scale - view.clientHeight / 2;
    this.draw();
    view.scrollTo(x, y);
  }

  /** Scrolls a zoomed map to a host. @param {string} id */
  reveal(id) {
    const point = this.#points.get(id);
    const view = $("viewport");
    if (point) view.scrollTo(point.x - view.clientWidth / 2, point.y - view.clientHeight / 2);
  }

  /** In pixels from the drawing's top left. @param {string} id */
  pointOf(id) {
    return this.#points.get(id);
  }

  /** Shows a host at a place that is not saved yet, or stops doing so. @param {string} id @param {Point} [place] */
  move(id, place) {
    if (place) this.#moved.set(id, place);
    else this.#moved.delete(id);
    this.draw();
  }

  /** @param {Graph} graph */
  update(graph) {
    const now = Date.now();
    this.#graph = graph;
    this.#nodes = new Map(graph.nodes.map((node) => [node.id, node]));
    for (const link of this.#seen.values()) link.lostAt ??= now;
    for (const { source, target } of graph.links) this.#seen.set(source + target, { source, target });
    for (const [key, { source, target, lostAt = now }] of this.#seen) {
      if (now - lostAt > REMEMBERED_MS || !this.#nodes.has(source) || !this.#nodes.has(target)) this.#seen.delete(key);
    }
    for (const [id, { x, y }] of this.#moved) {
      const saved = this.#nodes.get(id)?.properties.place;
      if (saved?.x === x && saved.y === y) this.#moved.delete(id);
    }
    layOut(graph, [...this.#seen.values(), ...graph.lost_links]);
    if ((graph.picture ?? "") !== this.#picture.dataset.hash) {
      this.#picture.dataset.hash = graph.picture ?? "";
      if (graph.picture) this.#loadPicture(graph.picture);
      else this.#onPicture(false);
    }
    this.draw();
    this.#describe(graph);
  }

  /** An image cannot send the token by itself. @param {string} hash */
  async #loadPicture(hash) {
    const answer = await fetch("/api/picture", { headers: authorization() }).catch(() => undefined);
    const picture = answer?.ok && (await answer.blob().catch(() => undefined));
    if (hash !== this.#picture.dataset.hash) return;
    URL.revokeObjectURL(this.#picture.src);
    if (picture) this.#picture.src = URL.createObjectURL(picture);
    else this.#picture.dispatchEvent(new Event("error"));
  }

  /** @param {Graph} graph @returns {Ends[]} */
  #lostLinks(graph) {
    const lately = [...this.#seen.values()].filter(({ lostAt }) => lostAt && Date.now() - lostAt < LOST_MS);
    return [...new Map([...graph.lost_links, ...lately].map((link) => [link.source + link.target, link])).values()];
  }

  /** @param {Ends} link */
  #ends({ source, target }) {
    return [source, target]
      .map((id) => this.#nodes.get(id)?.properties.title)
      .sort()
      .join(" – ");
  }

  /** The drawing has the picture's shape, or else the viewport's. */
  #size() {
    const { offsetWidth, offsetHeight } = $("viewport");
    const shape = this.#picture.hidden
      ? offsetWidth / offsetHeight
      : this.#picture.naturalWidth / this.#picture.naturalHeight;
    const width = (Math.min(offsetWidth, offsetHeight * shape) - 2) * this.#zoom;
    return { width: Math.floor(width), height: Math.floor(width / shape) };
  }

  draw() {
    const graph = this.#graph;
    if (!graph) return;
    const { width, height } = this.#size();
    const places = new Map(graph.nodes.flatMap(({ id, properties: { place } }) => (place ? [[id, place]] : [])));
    this.#points = positions(graph, new Map([...places, ...this.#moved]), width, height);
    const isDense = Math.sqrt((width * height) / graph.nodes.length) < DENSE_SPACING;
    const radius = isDense ? Math.min(6, Math.sqrt((width * height) / graph.nodes.length) / 7) : 9;
    const attributes = { width, height, class: classes({ dense: isDense && graph.links.length > MANY_LINKS }) };
    for (const [name, value] of Object.entries(attributes)) $("drawing").setAttribute(name, `${value}`);
    const labels = new Labels([...this.#points.values()], radius + (isDense ? 0 : 3), width, height);
    const names = this.#names(graph, labels, isDense ? 11 : 14);
    show($("links"), ...this.#links(graph));
    show($("nodes"), ...graph.nodes.map((node) => this.#mark(graph, node, radius)));
    show($("labels"), ...names, ...graph.links.map((link) => this.#speed(graph, link, labels)));
  }

  /** @param {Ends} link */
  #middle({ source, target }) {
    const [a, b] = [source, target].map((id) => /** @type {Point} */ (this.#points.get(id)));
    return { a, b, x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 };
  }

  /** @param {Graph} graph */
  #links(graph) {
    const line = (/** @type {Ends} */ link, /** @type {string} */ kind, /** @type {string} */ words, more = {}) => {
      const { a, b } = this.#middle(link);
      return svg(
        "line",
        { x1: a.x, y1: a.y, x2: b.x, y2: b.y, class: kind, ...more },
        svg("title", {}, `${this.#ends(link)}: ${words}`),
      );
    };
    const layer = (/** @type {(link: MapLink["properties"]) => string | false | null} */ kindOf) =>
      graph.links.flatMap((link) => {
        const kind = kindOf(link.properties);
        const band = kind === "load" ? { "stroke-width": 6 + (link.properties.load_percent ?? 0) / 6 } : {};
        return kind ? line(link, kind, linkSummary(link.properties), band) : [];
      });
    const lost = this.#lostLinks(graph);
    // The break is between a host that is in reach and one that should be.
    const isBreak = (/** @type {Ends} */ { source, target }) => {
      const ends = [source, target].flatMap((id) => this.#nodes.get(id)?.properties ?? []);
      return ends.some((end) => end.reachable) && ends.every((end) => end.reachable || isMissing(end));
    };
    const cross = (/** @type {Ends} */ link) => {
      const { x, y } = this.#middle(link);
      return svg("path", { class: "cross", d: `M${x} ${y}m-5 -5l10 10m0 -10l-10 10` });
    };
    return [
      ...layer(({ load_percent }) => (load_percent ?? 0) >= 5 && "load"),
      ...layer(({ tree }) => tree && "tree"),
      ...layer(({ quality_percent }) => grade(quality_percent)),
      ...lost.map((link) => line(link, "lost", "lost")),
      ...lost.filter(isBreak).map(cross),
      ...layer(({ path }) => path),
    ];
  }

  /** @param {Graph} graph @param {MapNode} node */
  #flags(graph, { id, properties }) {
    return {
      here: id === graph.router_id,
      chosen: id === select("member").value,
      away: !properties.reachable,
      missing: isMissing(properties),
      sole: properties.dependents > 0,
      listening: properties.in_room,
      unplaced: !this.#picture.hidden && !properties.place && !this.#moved.has(id),
    };
  }

  /** @param {Graph} graph @param {MapNode} node @param {number} radius */
  #mark(graph, node, radius) {
    const { x, y } = /** @type {Point} */ (this.#points.get(node.id));
    const flags = this.#flags(graph, node);
    const side = 1.8 * radius;
    return svg(
      "g",
      { class: `node ${classes(flags)}`, "data-member": node.id, transform: `translate(${x} ${y})` },
      svg("title", {}, `${node.properties.title}: ${stateOf(graph, node.properties)}`),
      svg("circle", { class: "target", r: radius * 1.8 }),
      flags.sole
        ? svg("rect", { class: "mark", x: -side / 2, y: -side / 2, width: side, height: side, transform: "rotate(45)" })
        : svg("circle", { class: "mark", r: flags.missing ? radius + 1 : radius }),
      flags.missing && svg("path", { class: "alarm", d: "M0 -5v5m0 4v1", transform: `scale(${radius / 9})` }),
    );
  }

  /** @param {Graph} graph @param {Labels} labels @param {number} size */
  #names(graph, labels, size) {
    const nodes = graph.nodes.map((node) => {
      const flags = this.#flags(graph, node);
      const rank = [flags.chosen, flags.missing, flags.here, true].indexOf(true);
      return { node, flags, rank };
    });
    return nodes
      .sort((a, b) => a.rank - b.rank)
      .map(({ node, flags, rank }) => {
        const letters = [...node.properties.title];
        const title =
          letters.length > LONGEST_LABEL ? `${letters.slice(0, LONGEST_LABEL - 1).join("")}…` : letters.join("");
        const age = flags.missing && node.properties.last_seen_s;
        const at = /** @type {Point} */ (this.#points.get(node.id));
        const style = { size, kind: classes(flags), isBold: rank < 3 };
        const withAge = age && labels.place(`${title} · ${span(age)}`, at, style);
        return withAge || labels.place(title, at, { ...style, mayCoverMarks: rank < 3 });
      });
  }

  /** @param {Graph} graph @param {MapLink} link @param {Labels} labels */
  #speed(graph, link, labels) {
    const { mbps, load_percent } = link.properties;
    const { a, b, x, y } = this.#middle(link);
    const isWanted = graph.links.length <= LABELLED_LINKS || (load_percent ?? 0) >= BUSY_PERCENT;
    if (!mbps || !isWanted || Math.hypot(a.x - b.x, a.y - b.y) < 100) return undefined;
    const text = load_percent ? `${load_percent} % of ${mbps} Mb/s` : `${mbps} Mb/s`;
    return labels.place(text, { x, y }, { size: 12, kind: "speed", isCentred: true });
  }

  /** Says what only the drawing shows, for whoever cannot see it. @param {Graph} graph */
  #describe(graph) {
    const sentence = (/** @type {string} */ title, /** @type {string[]} */ items) =>
      items.length ? `${title}: ${some(items)}. ` : "";
    const relays = graph.nodes.map((node) => node.properties).filter((host) => host.dependents);
    const tree = graph.links.filter((link) => link.properties.tree).map((link) => this.#ends(link));
    show(
      $("summary"),
      sentence(
        "Relays with no backup",
        relays.map((host) => `${host.title} (for ${count(host.dependents, "host")})`),
      ),
      select("tree").value && (sentence("Tree", tree) || "That room has no tree now."),
    );
  }
}
