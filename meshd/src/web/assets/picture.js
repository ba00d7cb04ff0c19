// Shrinking a picture in the browser. Only its pixels are copied, so the place where it was taken is left behind.

const QUALITY = 0.75;

/** @param {CanvasImageSource} picture @param {number} width @param {number} height */
export function drawn(picture, width, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  context.fillStyle = "white";
  context.fillRect(0, 0, width, height);
  context.imageSmoothingQuality = "high";
  context.drawImage(picture, 0, 0, width, height);
  return context;
}

/**
 * The picture as a JPEG within both bounds, or nothing if the browser cannot read it.
 * @param {Blob} file @param {number} longestSide In pixels. @param {number} mostBytes
 */
export async function shrink(file, longestSide, mostBytes) {
  const picture = await createImageBitmap(file).catch(() => undefined);
  if (!picture) return;
  for (let scale = Math.min(1, longestSide / Math.max(picture.width, picture.height)); ; scale *= 0.8) {
    const { canvas } = drawn(picture, Math.ceil(picture.width * scale), Math.ceil(picture.height * scale));
    /** @type {Blob | null} */
    const blob = await new Promise((resolve) => canvas.toBlob(resolve, "image/jpeg", QUALITY));
    if (blob && blob.size > mostBytes) continue;
    picture.close();
    return blob ? { blob, canvas } : undefined;
  }
}
