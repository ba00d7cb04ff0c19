// Choosing photos and files to send, and recording voice notes.

import { $, html, input, show } from "../dom.js";
import { endReply, showTrouble } from "./composer.js";
import { enqueue } from "./outbox.js";
import { button, choice, closeDialog, openDialog } from "./parts.js";
import { preparePhoto } from "./photo.js";
import { on, state } from "./state.js";
import { plainName, say, sizeOf } from "./texts.js";

/** @import { Photo } from "./state.js" */

/** What may say where it was taken. */
const CAMERA_FILE = /^(image|video)\/|\.(heic|heif|jpe?g|tiff?|dng|cr[23]|nef|arw|mov|mp4)$/i;
/** The pictures from which the host takes the location, whether or not the browser can read them. */
const CLEANED_BY_HOST = /\.(avif|heic|heif|jpe?g|png|tiff?|webp)$/i;
/** At four bytes each, they fit the daemon's limit. */
const NAME_CHARS = 60;
/** Speech is clear at this rate in Opus, and a minute is then 120 kB. */
const VOICE_BITS_PER_S = 16000;
const LONGEST_RECORDING_S = 300;

/** @param {string} room @param {Blob} blob @param {{name: string, voice?: boolean, photo?: Photo}} file */
function offer(room, blob, { name, voice = false, photo }) {
  const allowed = state.latest.me.upload_bytes;
  if (blob.size > allowed) throw new Error(allowed ? say("file_over", { size: sizeOf(allowed) }) : say("uploads_off"));
  const file = {
    name: [...name].slice(-NAME_CHARS).join(""),
    size: blob.size,

    voice,
    photo: photo ?? null,
  };
  enqueue({ room, text: "", reply_to: endReply(), file }, blob);
}

/** @param {File} file @returns {Promise<{blob: Blob, name: string, photo?: Photo} | undefined>} */
async function prepare(file) {
  // Shrinking would stop an animation, and a GIF has no place for a location.
  const isGif = (await file.slice(0, 4).text()) === "GIF8";
  const mayBePhoto =
    !isGif && (!file.type || file.type.startsWith("image/") || (await file.slice(0, 3).text()) === "\ufffd".repeat(3));
  const small = mayBePhoto && (await preparePhoto(file));
  if (small) return { ...small, name: `${file.name.replace(/\.\w+$/, "")}.jpg` };
  const mayHaveLocation =
    !isGif && !file.type.includes("svg") && [file.type, file.name].some((text) => CAMERA_FILE.test(text));
  const mayKeepIt = mayHaveLocation && !CLEANED_BY_HOST.test(file.name);
  if (mayKeepIt && !confirm(say("location_warning", { name: plainName(file.name) }))) return;
  return { blob: file, name: file.name };
}

/** @param {File[]} files */
async function send(files, voice = false) {
  const { room } = state;
  showTrouble();
  for (const file of files) {
    try {
      const ready = await prepare(file);
      if (ready) offer(room, ready.blob, { ...ready, voice });
    } catch (failure) {
      showTrouble(/** @type {Error} */ (failure));
    }
  }
}

/** What is pasted or dropped is shown first, since that is easily done by mistake. @param {File[]} files */
function propose(files) {
  const accept = () => {
    closeDialog();
    send(files);
  };
  const names = files.map((file) => html("p", { class: "one-line" }, plainName(file.name)));
  openDialog(
    say("attach"),
    ...names,
    html("p", {}, button({ class: "main", autofocus: "", onclick: accept }, say("send"))),
  );
}

/** Browsers give the microphone only to localhost and to HTTPS. Elsewhere, the phone's own recorder is opened. */
async function record() {
  const stream = window.MediaRecorder && (await navigator.mediaDevices?.getUserMedia({ audio: true }));
  if (!stream) return $("pick-voice").click();
  const { room } = state;
  const recorder = new MediaRecorder(stream, { audioBitsPerSecond: VOICE_BITS_PER_S });
  const started = Date.now();
  let isWanted = true;
  const showTime = () => {
    const seconds = Math.round((Date.now() - started) / 1000);
    show($("recorded"), `● ${Math.floor(seconds / 60)}:${`${seconds % 60}`.padStart(2, "0")}`);
    // It is not sent until its speaker says so.
    if (seconds >= LONGEST_RECORDING_S && recorder.state === "recording") recorder.pause();
    if (seconds >= LONGEST_RECORDING_S) clearInterval(timer);
  };
  const timer = setInterval(showTime, 500);
  recorder.ondataavailable = ({ data }) => {
    clearInterval(timer);
    stream.getTracks().forEach((track) => track.stop());
    $("recording").hidden = true;
    $("send").hidden = false;
    const name = `voice.${/webm|ogg/.exec(data.type)?.[0] ?? "m4a"}`;
    try {
      if (isWanted && data.size) offer(room, data, { name, voice: true });
    } catch (failure) {
      showTrouble(/** @type {Error} */ (failure));
    }
  };
  $("send-recording").onclick = () => recorder.stop();
  $("cancel-recording").onclick = () => {
    isWanted = false;
    recorder.stop();
  };
  recorder.start();
  showTime();
  $("send").hidden = true;
  $("recording").hidden = false;
  $("send-recording").focus();
}

for (const id of ["pick-photo", "take-photo", "pick-file", "pick-voice"]) {
  $(id).addEventListener("change", () => {
    send([...(input(id).files ?? [])], id === "pick-voice");
    input(id).value = "";
  });
}
$("attach").addEventListener("click", () => {
  const pick = (/** @type {string} */ id) => () => {
    closeDialog();
    $(id).click();
  };
  const hasCamera = matchMedia("(pointer: coarse)").matches;
  openDialog(
    say("attach"),
    hasCamera && choice("take_photo", pick("take-photo")),
    choice("photo", pick("pick-photo")),
    choice("file", pick("pick-file")),
  );
});
$("record").addEventListener("click", () => record().catch(() => showTrouble(new Error(say("no_microphone")))));
$("text").addEventListener("paste", (event) => {
  const files = [...(event.clipboardData?.files ?? [])];
  if (files.length && !event.clipboardData?.getData("text/plain")) propose(files);
});
addEventListener("dragover", (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
addEventListener("drop", (event) => {
  const files = [...(event.dataTransfer?.files ?? [])];
  if (!files.length) return;
  event.preventDefault();
  if (state.room) propose(files);
});
on("change", () => {
  const { upload_bytes, is_muted } = state.latest.me;
  $("attach").hidden = $("record").hidden = !upload_bytes || is_muted;
});
