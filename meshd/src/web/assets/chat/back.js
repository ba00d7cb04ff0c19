// The browser's Back closes the sheet, or on a phone leads from a room to the list. One entry in the history stands for
// whichever of those is open.

import { $ } from "../dom.js";
import { closeDialog, isDialogOpen, isNarrow } from "./parts.js";
import { showView } from "./rooms.js";
import { on } from "./state.js";

const isInRoom = () => isNarrow() && !$("app").hidden && document.body.dataset.view === "room";

function guard() {
  if (!(isDialogOpen() || isInRoom()) || history.state === "inner") return;
  history.replaceState("outer", "");
  history.pushState("inner", "");
}

addEventListener("popstate", () => {
  // Going forward, or to a new token, closes nothing.
  if (history.state !== "outer") return;
  if (isDialogOpen()) closeDialog();
  else if (isInRoom()) showView("list");
  else history.back();
  guard();
});
on("change", guard);
