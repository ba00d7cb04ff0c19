// Where to draw each member: distances on the page follow distances in hops (stress majorization; Gansner, Koren
// and North). Nothing here is random, so the same links give the same drawing.

/** @import { Point } from "./types.js" */

/** Pairs of nodes looked at in one layout, which bounds its time. */
const EFFORT = 2e7;

/**
 * Hops between all pairs. A group that no link joins to the rest is hung on the node that is furthest from the first.
 * @param {number} count @param {number[][]} edges
 */
function hopTable(count, edges) {
  /** @type {number[][]} */
  const around = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    around[a].push(b);
    around[b].push(a);
  }
  const hopsFrom = (/** @type {number} */ start) => {
    /** @type {number[]} */
    const hops = Array(around.length).fill(-1);
    const queue = [start];
    hops[start] = 0;
    for (const at of queue) {
      for (const next of around[at].filter((other) => hops[other] < 0)) {
        hops[next] = hops[at] + 1;
        queue.push(next);
      }
    }
    return hops;
  };
  for (let hops = hopsFrom(0); hops.includes(-1); hops = hopsFrom(0)) {
    // A node that is not drawn stands between them, for a gap of two hops.
    const ends = [hops.indexOf(Math.max(...hops)), hops.indexOf(-1)];
    for (const end of ends) around[end].push(around.length);
    around.push(ends);
  }
  return Array.from({ length: count }, (_, start) => hopsFrom(start).slice(0, count));
}

/**
 * A first guess: along the line between the two furthest nodes, and along that between the two furthest from it.
 * @param {number[][]} hops
 */
function guess(hops) {
  const axis = (/** @type {(a: number, b: number) => number} */ squared) => {
    const furthest = (/** @type {number} */ from) =>
      hops.reduce((best, _, at) => (squared(from, at) > squared(from, best) ? at : best), from);
    const a = furthest(0);
    const b = furthest(a);
    return hops.map((_, at) => (squared(a, at) - squared(b, at)) / (2 * Math.sqrt(Math.max(squared(a, b), 1))));
  };
  const x = axis((a, b) => hops[a][b] ** 2);
  const y = axis((a, b) => hops[a][b] ** 2 - (x[a] - x[b]) ** 2);
  return hops.map((_, at) => ({ x: x[at], y: y[at] }));
}

/**
 * Starts from the `known` places if most nodes have one, so that a change does not shuffle the map.
 * @param {string[]} ids @param {string[][]} links @param {Map<string, Point>} known
 * @returns {Map<string, Point>} in hops, with the long side horizontal
 */
export function arrange(ids, links, known) {
  if (!ids.length) return new Map();
  const index = new Map(ids.map((id, at) => [id, at]));
  const hops = hopTable(
    ids.length,
    links.map((ends) => ends.map((id) => index.get(id) ?? 0)),
  );
  const isWarm = ids.filter((id) => known.has(id)).length > 0.8 * ids.length;
  const start = isWarm ? ids.map((id) => known.get(id) ?? { x: 0, y: 0 }) : guess(hops);
  // Nodes that start in one place or on one line would never part.
  const points = start.map(({ x, y }, at) => ({ x: x + 0.05 * Math.cos(2.4 * at), y: y + 0.05 * Math.sin(2.4 * at) }));
  for (let round = Math.min(200, EFFORT / ids.length ** 2); round > 0 && ids.length > 1; round--) {
    points.forEach((point, a) => {
      const sum = { x: 0, y: 0, weight: 0 };
      points.forEach((other, b) => {
        if (a === b) return;
        const dx = point.x - other.x;
        const dy = point.y - other.y;
        const weight = 1 / (hops[a][b] * hops[a][b]);
        const stretch = hops[a][b] / (Math.sqrt(dx * dx + dy * dy) || 1);
        sum.x += weight * (other.x + dx * stretch);
        sum.y += weight * (other.y + dy * stretch);
        sum.weight += weight;
      });
      point.x = sum.x / sum.weight;
      point.y = sum.y / sum.weight;
    });
  }
  return new Map(ids.map((id, at) => [id, points[at]]));
}

/**
 * Stretches `places` over a box, and pushes apart those closer than `gap`.
 * @param {Map<string, Point>} places @param {number} width @param {number} height @param {number} gap
 * @returns {Map<string, Point>} in pixels
 */
export function fit(places, width, height, gap) {
  const points = [...places.values()].map(({ x, y }) => (height > width ? { x: y, y: x } : { x, y }));
  const side = (/** @type {"x" | "y"} */ axis, /** @type {number} */ size, /** @type {number} */ margin) => {
    const low = Math.min(...points.map((point) => point[axis]));
    const high = Math.max(...points.map((point) => point[axis]));
    return { axis, size, margin, middle: (low + high) / 2, scale: (size - 2 * margin) / Math.max(high - low, 1) };
  };
  const sides = [side("x", width, 56), side("y", height, 36)];
  const mostScale = Math.min(300, 2 * Math.min(...sides.map(({ scale }) => scale)));
  for (const { axis, size, middle, scale } of sides) {
    for (const point of points) point[axis] = size / 2 + (point[axis] - middle) * Math.min(scale, mostScale);
  }
  for (let round = Math.min(40, EFFORT / 4 / points.length ** 2); round > 0; round--) {
    for (const a of points) {
      for (const b of points) {
        const dx = a.x - b.x;
        const dy = a.y - b.y;
        const distance = Math.sqrt(dx * dx + dy * dy);
        if (a === b || distance >= gap) continue;
        const push = (gap / (distance || 1) - 1) / 4;
        a.x += dx * push;
        a.y += dy * push;
        b.x -= dx * push;
        b.y -= dy * push;
      }
      for (const { axis, size, margin } of sides) a[axis] = Math.min(Math.max(a[axis], margin / 2), size - margin / 2);
    }
  }
  return new Map([...places.keys()].map((id, at) => [id, points[at]]));
}
