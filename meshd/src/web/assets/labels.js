// Putting text on the map where it covers no other text.

import { svg } from "./dom.js";

/** @import { Point } from "./types.js" */
/** @typedef {{left: number, right: number, top: number, bottom: number}} Box */

const ruler = /** @type {CanvasRenderingContext2D} */ (document.createElement("canvas").getContext("2d"));

/** @param {Box} a @param {Box} b */
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

/** Labels are placed in order of importance. One that fits nowhere is left out until the map is zoomed. */
export class Labels {
  /** @type {Box[]} */
  #texts = [];
  #marks;
  #canvas;
  #radius;

  /** @param {Point[]} marks @param {number} radius @param {number} width @param {number} height */
  constructor(marks, radius, width, height) {
    this.#marks = marks.map(({ x, y }) => ({
      left: x - radius,
      right: x + radius,
      top: y - radius,
      bottom: y + radius,
    }));
    this.#canvas = { width, height };
    this.#radius = radius;
  }

  /**
   * @param {string} text
   * @param {Point} at
   * @param {{size: number, kind: string, isBold?: boolean, isCentred?: boolean, mayCoverMarks?: boolean}} style
   */
  place(text, at, { size, kind, isBold = false, isCentred = false, mayCoverMarks = false }) {
    const weight = isBold ? 700 : 400;
    ruler.font = `${weight} ${size}px system-ui, sans-serif`;
    const long = ruler.measureText(text).width + 2;
    const off = this.#radius + 2;
    const above = -off - size;
    const beside = [
      [-long / 2, off],
      [-long / 2, above],
      [off, -size / 2],
      [-off - long, -size / 2],
    ];
    const corners = [
      [0, off],
      [-long, off],
      [0, above],
      [-long, above],
    ];
    const boxes = (isCentred ? [[-long / 2, -size / 2]] : [...beside, ...corners])
      .map(([x, y]) => ({ left: at.x + x, right: at.x + x + long, top: at.y + y, bottom: at.y + y + size }))
      .filter(
        (box) => box.left >= 0 && box.top >= 0 && box.right <= this.#canvas.width && box.bottom <= this.#canvas.height,
      )
      .filter((box) => !this.#texts.some((other) => overlap(box, other)));
    const box = boxes.find((box) => !this.#marks.some((mark) => overlap(box, mark))) ?? (mayCoverMarks && boxes[0]);
    if (!box) return undefined;
    this.#texts.push(box);
    const position = { x: box.left + long / 2, y: box.bottom - size / 6, "text-anchor": "middle" };
    return svg("text", { ...position, class: kind, "font-size": size, "font-weight": weight }, text);
  }
}
