// Arranging the map: a picture of the site, and putting hosts onto it by dragging, by tapping or with the arrow keys.

import { $, api, attempt, input, select } from "./dom.js";
import { shrink } from "./picture.js";
import { WHOLE } from "./positions.js";

/** @import { Drawing } from "./map.js" */
/** @import { Point } from "./types.js" */

/** The picture crosses the mesh to other admins, so it is made small. */
const LONGEST_SIDE = 2000;
const PICTURE_BYTES = 500000;
/** In pixels: a press that moves less is a tap, and an arrow key moves a host so far. */
const LEAST_DRAG = 4;
const STEP = 10;
/** Changes within this time share one save. */
const SAVE_DELAY_MS = 400;
/** @type {Record<string, Point | undefined>} */
const ARROWS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};

const isArranging = () => input("arranging").checked;

/** @param {File} file @returns {Promise<Blob>} */
async function shrunk(file) {
  const small = await shrink(file, LONGEST_SIDE, PICTURE_BYTES);
  if (small) return small.blob;
  throw new Error(
    "This browser cannot read that file as a picture. Use a JPEG or a PNG, such as a screenshot of the plan.",
  );
}

/** The id of the host that an event happened on. @param {Event} event */
export const hostAt = ({ target }) =>
  (target instanceof Element && target.closest("[data-member]")?.getAttribute("data-member")) || "";

/** @param {Drawing} drawing @param {(id: string) => void} choose */
export function setUpPlacing(drawing, choose) {
  /** @type {Map<string, number>} */
  const saves = new Map();
  /** @type {{id: string, from: Point, hasMoved: boolean} | undefined} */
  let press;

  /** @param {PointerEvent} event */
  const pointOf = ({ clientX, clientY }) => {
    const { left, top } = $("drawing").getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  };

  /** @param {string} id @param {Point} point In pixels. */
  function put(id, point) {
    const { width, height } = $("drawing").getBoundingClientRect();
    const share = (/** @type {number} */ part) => Math.round(WHOLE * Math.min(Math.max(part, 0.01), 0.99));
    const place = { x: share(point.x / width), y: share(point.y / height) };
    drawing.move(id, place);
    return place;
  }

  /** @param {string} id @param {Point} point */
  function putAndSave(id, point) {
    const body = { edit: "place", member: id, place: put(id, point) };
    const save = () =>
      api("site", { body }).catch((error) => {
        drawing.move(id);
        throw error;
      });
    clearTimeout(saves.get(id));
    saves.set(
      id,
      setTimeout(() => attempt($("arrange-trouble"), save), SAVE_DELAY_MS),
    );
  }

  const view = $("drawing");
  view.addEventListener("touchstart", (event) => isArranging() && hostAt(event) && event.preventDefault(), {
    passive: false,
  });
  view.addEventListener("pointerdown", (event) => {
    press = { id: hostAt(event), from: pointOf(event), hasMoved: false };
    if (isArranging() && press.id) view.setPointerCapture(event.pointerId);
  });
  view.addEventListener("pointermove", (event) => {
    if (!press) return;
    const point = pointOf(event);
    press.hasMoved ||= Math.hypot(point.x - press.from.x, point.y - press.from.y) >= LEAST_DRAG;
    if (isArranging() && press.id && press.hasMoved) put(press.id, point);
  });
  view.addEventListener("pointerup", (event) => {
    if (!press) return;
    const { id, hasMoved } = press;
    const chosen = select("member").value;
    press = undefined;
    if (hasMoved) {
      if (isArranging() && id) putAndSave(id, pointOf(event));
    } else if (isArranging() && chosen && !id) {
      putAndSave(chosen, pointOf(event));
      choose("");
    } else {
      choose(id);
    }
  });
  view.addEventListener("pointercancel", () => {
    if (press?.id) drawing.move(press.id);
    press = undefined;
  });
  $("viewport").addEventListener("keydown", (event) => {
    const arrow = ARROWS[event.key];
    const from = drawing.pointOf(select("member").value);
    if (!isArranging() || !arrow || !from) return;
    event.preventDefault();
    putAndSave(select("member").value, { x: from.x + arrow.x * STEP, y: from.y + arrow.y * STEP });
  });
}

$("arranging").addEventListener("change", () => {
  $("arrange").hidden = !isArranging();
  $("viewport").classList.toggle("arranging", isArranging());
});
$("load-picture").addEventListener("click", () => $("picture-file").click());
$("picture-file").addEventListener("change", () =>
  attempt($("arrange-trouble"), async () => {
    const file = input("picture-file").files?.[0];
    input("picture-file").value = "";
    if (file) await api("site/picture", { body: await shrunk(file), patience: 120000 });
  }),
);
$("remove-picture").addEventListener("click", () =>
  attempt(
    $("arrange-trouble"),
    async () => confirm("Remove the picture for every admin?") && api("site", { body: { edit: "remove_picture" } }),
  ),
);
