// The sheet that tells guests how to join.

import { $, api, html, qrCode, show } from "./dom.js";

/** @typedef {{size: number, path: string}} Code */
/** @typedef {{title: string, code: Code, facts: string[][]}} Step Each fact is a label and a value. */

/** @param {Step} step @param {number} at @param {Step[]} steps */
const draw = ({ title, code, facts }, at, steps) =>
  html(
    "section",
    {},
    html("h2", {}, steps.length > 1 ? `${at + 1}. ${title}` : title),
    qrCode(code, `QR code: ${title}`),
    ...facts.map(([label, value]) => value && html("p", {}, `${label} `, html("strong", {}, value))),
  );

/** @param {{url: string, url_code: Code, ssid: string, passphrase: string, wifi_code: Code | null}} sheet */
function showSheet({ url, url_code, ssid, passphrase, wifi_code }) {
  const steps = [{ title: "Open the chat", code: url_code, facts: [["Or type", url]] }];
  const facts = [
    ["Network", ssid],
    ["Password", passphrase],
  ];
  if (wifi_code) steps.unshift({ title: "Join the Wi-Fi", code: wifi_code, facts });
  show($("steps"), ...steps.map(draw));
}

$("print").addEventListener("click", () => print());
api("sheet").then(showSheet, (error) => show($("trouble"), error.message));
