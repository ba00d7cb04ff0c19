// The sheet that tells guests how to join.
// @ts-nocheck

import { $, api, html, qrCode, show } from "./dom.js";

const fact = (label, value) => html("p", {}, `${label} `, html("strong", {}, value));

$("print").addEventListener("click", () => print());
api("sheet").then(
  ({ url, url_code, ssid, passphrase, wifi_code }) => {
    const wifi = wifi_code && ["Join the Wi-Fi", wifi_code, fact("Network", ssid), passphrase && fact("Password", passphrase)];
    const steps = [wifi, ["Open the chat", url_code, fact("Or type", url)]].filter(Boolean);
    const draw = ([title, code, ...facts], at) =>
      html("section", {}, html("h2", {}, steps.length > 1 ? `${at + 1}. ${title}` : title), qrCode(code, `QR code: ${title}`), ...facts);
    show($("steps"), ...steps.map(draw));
  },
  (error) => show($("trouble"), error.message),
);
