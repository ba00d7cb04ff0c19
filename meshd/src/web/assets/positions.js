// Where each host is drawn: at the place that an admin gave it, or else where its links put it.

import { stored } from "./dom.js";
import { arrange, fit } from "./layout.js";

/** @import { Ends, Graph, Point } from "./types.js" */

/** A place runs from 0 to this in each direction. */
export const WHOLE = 10000;
/** The room, in pixels, of a host of which no link is known. Such hosts stand in rows at the bottom. */
const TRAY_CELL = { width: 120, height: 48 };

/** The layout outlasts a reload, so that it does not depend on the order in which links came. */
function recall() {
  try {
    const { pairs, places } = JSON.parse(stored("localStorage", "layout") ?? "");
    return { pairs: new Set(pairs), places: /** @type {Map<string, Point>} */ (new Map(places)) };
  } catch {
    return { pairs: new Set(), places: new Map() };
  }
}

let layout = recall();
/** @type {{key: string, points: Map<string, Point>} | undefined} */
let fitted;

/**
 * Lays the hosts out again if there is a new link or the hosts have changed. A link that goes moves nothing.
 * @param {Graph} graph @param {Ends[]} links
 */
export function layOut(graph, links) {
  const pairs = [...new Set(links.map(({ source, target }) => `${source} ${target}`))].sort();
  const ends = pairs.map((pair) => pair.split(" "));
  const ids = [...new Set([graph.router_id, ...ends.flat()])].sort();
  const hasSameHosts = ids.length === layout.places.size && ids.every((id) => layout.places.has(id));
  if (hasSameHosts && pairs.every((pair) => layout.pairs.has(pair))) return;
  layout = { pairs: new Set(pairs), places: arrange(ids, ends, layout.places) };
  fitted = undefined;
  stored("localStorage", "layout", JSON.stringify({ pairs, places: [...layout.places] }));
}

/** @param {string[]} unlinked @param {number} width @param {number} height */
function byLinks(unlinked, width, height) {
  const columns = Math.max(Math.floor(width / TRAY_CELL.width), Math.ceil(unlinked.length / 4), 1);
  const rows = Math.ceil(unlinked.length / columns);
  const rowHeight = Math.min(TRAY_CELL.height, height / 10);
  const top = height - rows * rowHeight;
  const key = `${width} ${top}`;
  if (fitted?.key !== key) {
    const gap = Math.min(0.62 * Math.sqrt((width * top) / layout.places.size), 70);
    fitted = { key, points: fit(layout.places, width, top, gap) };
  }
  const points = new Map(fitted.points);
  unlinked.forEach((id, at) => {
    points.set(id, {
      x: (((at % columns) + 0.5) * width) / columns,
      y: top + (Math.floor(at / columns) + 0.3) * rowHeight,
    });
  });
  return points;
}

/**
 * @param {Graph} graph @param {Map<string, Point>} places @param {number} width @param {number} height
 * @returns {Map<string, Point>} in pixels
 */
export function positions(graph, places, width, height) {
  const ids = graph.nodes.map((node) => node.id);
  const points = byLinks(
    ids.filter((id) => !layout.places.has(id)),
    width,
    height,
  );
  const inPixels = (/** @type {Point} */ { x, y }) => ({ x: (x * width) / WHOLE, y: (y * height) / WHOLE });
  for (const [id, place] of places) points.set(id, inPixels(place));
  if (places.size * 2 <= ids.length) return points;
  // Once most hosts have places, the layout of the rest means nothing, and each goes beside its neighbours.
  for (const id of ids.filter((id) => !places.has(id))) {
    const links = [...graph.links, ...graph.lost_links].filter(({ source, target }) => source === id || target === id);
    const around = links
      .flatMap(({ source, target }) => places.get(source === id ? target : source) ?? [])
      .map(inPixels);
    const angle = parseInt(id.slice(-4), 16);
    const beside = (/** @type {"x" | "y"} */ axis, /** @type {number} */ size, /** @type {number} */ offset) => {
      const mean = around.reduce((sum, point) => sum + point[axis], 0) / around.length;
      return Math.min(Math.max(mean + 50 * offset, 12), size - 12);
    };
    if (around.length)
      points.set(id, { x: beside("x", width, Math.cos(angle)), y: beside("y", height, Math.sin(angle)) });
  }
  return points;
}
