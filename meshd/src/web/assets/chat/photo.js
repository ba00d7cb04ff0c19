// Making a photo ready to send, and drawing its preview.

import { drawn, shrink } from "../picture.js";
import { toHex } from "./state.js";

/** @import { Photo } from "./state.js" */

const LONGEST_SIDE = 1280;
const MOST_BYTES = 200_000;
/** A picture that is longer than this for its width is mostly of text, and gets more of both in proportion. */
const USUAL_SHAPE = 2;
/** What every browser's canvas holds. */
const CANVAS_SIDE = 16384;
const CANVAS_PIXELS = 16_000_000;
const PREVIEW_SIDE = 10;

/** A picture's size and preview, or nothing if the browser cannot read it. @param {Blob} file @returns {Promise<Photo | undefined>} */
export async function describePhoto(file) {
  const picture = await createImageBitmap(file).catch(() => undefined);
  if (!picture) return;
  const { width, height } = picture;
  const pixels = drawn(picture, PREVIEW_SIDE, PREVIEW_SIDE).getImageData(0, 0, PREVIEW_SIDE, PREVIEW_SIDE).data;
  picture.close();
  const scale = Math.min(1, 0xffff / Math.max(width, height));
  return {
    width: Math.floor(width * scale),
    height: Math.floor(height * scale),
    preview: toHex(pixels.filter((_, at) => at % 4 < 3)),
  };
}

/**
 * A JPEG with none of the original's metadata, or nothing if the browser cannot read the file as a picture.
 * @param {Blob} file @param {number} [mostBytes] With it, the picture is shrunk only as far as that needs.
 * @returns {Promise<{blob: Blob, photo: Photo} | undefined>}
 */
export async function preparePhoto(file, mostBytes) {
  const whole = await describePhoto(file);
  if (!whole) return;
  const { width, height, preview } = whole;
  const length = Math.max(1, width / height / USUAL_SHAPE, height / width / USUAL_SHAPE);
  const fitting = Math.sqrt(CANVAS_PIXELS * Math.max(width / height, height / width));
  const side = Math.min(CANVAS_SIDE, fitting, mostBytes ? Infinity : LONGEST_SIDE * length);
  const small = await shrink(file, side, mostBytes || MOST_BYTES * length);
  return small && { blob: small.blob, photo: { width: small.canvas.width, height: small.canvas.height, preview } };
}

/** @param {Photo} photo */
export function previewOf({ preview }) {
  const canvas = document.createElement("canvas");
  canvas.width = canvas.height = PREVIEW_SIDE;
  canvas.setAttribute("aria-hidden", "true");
  const colours = preview.replace(/.{6}/g, "$&ff").match(/../g) ?? [];
  const pixels = new Uint8ClampedArray(colours.map((byte) => parseInt(byte, 16)));
  canvas.getContext("2d")?.putImageData(new ImageData(pixels, PREVIEW_SIDE), 0, 0);
  return canvas;
}
