// Making a photo ready to send, and drawing its preview.

import { drawn, shrink } from "../picture.js";
import { toHex } from "./state.js";

/** @import { Photo } from "./state.js" */

const LONGEST_SIDE = 1280;
const MOST_BYTES = 200_000;
const PREVIEW_SIDE = 10;

/**
 * A small JPEG with none of the original's metadata, or nothing if the browser cannot read the file as a picture.
 * @param {Blob} file @returns {Promise<{blob: Blob, photo: Photo} | undefined>}
 */
export async function preparePhoto(file) {
  const small = await shrink(file, LONGEST_SIDE, MOST_BYTES);
  if (!small) return;
  const { blob, canvas } = small;
  const pixels = drawn(canvas, PREVIEW_SIDE, PREVIEW_SIDE).getImageData(0, 0, PREVIEW_SIDE, PREVIEW_SIDE).data;
  const preview = toHex(pixels.filter((_, at) => at % 4 < 3));
  return { blob, photo: { width: canvas.width, height: canvas.height, preview } };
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
