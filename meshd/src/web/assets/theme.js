// The choice of colours, which this browser remembers.

import { select, stored } from "./dom.js";

const choice = select("theme");
choice.append(new Option("Auto colours", "auto"), new Option("Sunlight", "sun"), new Option("Dark", "dark"));

function apply() {
  document.documentElement.dataset.theme = choice.value;
  stored("localStorage", "theme", choice.value);
}

choice.value = stored("localStorage", "theme") || "auto";
choice.addEventListener("change", apply);
apply();
