import js from "@eslint/js";
import globals from "globals";

export default [
  // These have no types, and say so with @ts-nocheck.
  { ignores: ["**/chat.js", "**/guest.js", "**/sheet.js"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: { eqeqeq: "error", "no-sequences": "error", "prefer-const": "error" },
  },
];
