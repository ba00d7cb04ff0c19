// This host's devices, on the organiser's page.

import { actionButton } from "./admin.js";
import { $, api, html, input, onSubmit, qrCode, show, table } from "./dom.js";
import { span } from "./words.js";

/** @typedef {{name: string, host: string, this_host: boolean, ipv4: string | null, last_seen_s: number | null}} Device */

/** @param {Device} device */
function row({ name, host, this_host, ipv4, last_seen_s }) {
  const remove = async () => {
    if (!confirm(`Cut off ${name}? To come back it needs a new code.`)) return;
    await api("devices/remove", { body: { name } });
    show($("new-device"));
    await showDevices();
  };
  const seen = last_seen_s === null ? (this_host ? "not yet" : `ask ${host}`) : `${span(last_seen_s)} ago`;
  return [
    name,
    host,
    ipv4 ?? "not allowed",
    seen,
    this_host && actionButton("Remove…", `Remove ${name}`, "devices-trouble", remove),
  ];
}

export async function showDevices() {
  /** @type {Device[]} */
  const devices = await api("devices");
  table($("devices"), ["Device", "Host", "Address", "Last seen", "Action"], devices.map(row), "No host has a device.");
}

onSubmit($("add-device"), $("devices-trouble"), async () => {
  const body = { name: input("device-name").value, endpoint: input("device-endpoint").value.trim() || null };
  const { name, config, page, code } = await api("devices", { body });
  const href = URL.createObjectURL(new Blob([`${config}\n`], { type: "application/octet-stream" }));
  show(
    $("new-device"),
    html(
      "p",
      {},
      `Scan this in the WireGuard app, or import the file. It is shown only now. ${name} then finds the crew's chat at ${page}`,
    ),
    code && qrCode(code, `QR code for ${name}`),
    // A longer name than an interface may have is refused by the apps.
    html("p", {}, html("a", { href, download: `${name.slice(0, 15)}.conf` }, "Save the file")),
  );
  input("device-name").value = "";
  await showDevices();
});
