// Choosing photos and files to send, and recording voice notes.

import { $, html, input, show } from "../dom.js";
import { endReply, obstacle, showTrouble } from "./composer.js";
import { goToEnd } from "./conversation.js";
import { enqueue } from "./outbox.js";
import { button, choice, closeDialog, openDialog, titleOf } from "./parts.js";
import { describePhoto, preparePhoto } from "./photo.js";
import { emit, on, roomNamed, state, tell } from "./state.js";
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
  enqueue({ room, text: "", reply_to: endReply(room), file }, blob);
  if (room === state.room) goToEnd();
}

/**
 * @param {File} file @param {boolean} isWhole A picture keeps all its pixels.
 * @returns {Promise<{blob: Blob, name: string, photo?: Photo} | undefined>}
 */
async function prepare(file, isWhole) {
  // Shrinking would stop an animation, and a GIF has no place for a location.
  const isGif = (await file.slice(0, 4).text()) === "GIF8";
  const mayBePhoto =
    !isGif && (!file.type || file.type.startsWith("image/") || (await file.slice(0, 3).text()) === "\ufffd".repeat(3));
  const allowed = state.latest.me.upload_bytes;
  const whole = isWhole && mayBePhoto ? await describePhoto(file) : undefined;
  // A PNG is mostly a drawing or a screenshot, which a JPEG would blur.
  if (whole && file.type === "image/png" && file.size <= allowed) return { blob: file, name: file.name, photo: whole };
  const small = mayBePhoto && (await preparePhoto(file, isWhole ? allowed : undefined));
  if (small && whole && small.photo.width < whole.width)
    tell(say("recoded", { name: plainName(file.name), width: small.photo.width, height: small.photo.height }));
  if (small) return { ...small, name: `${file.name.replace(/\.\w+$/, "")}.jpg` };
  const mayHaveLocation =
    !isGif && !file.type.includes("svg") && [file.type, file.name].some((text) => CAMERA_FILE.test(text));
  const mayKeepIt = mayHaveLocation && !CLEANED_BY_HOST.test(file.name);
  if (mayKeepIt && !confirm(say("location_warning", { name: plainName(file.name) }))) return;
  return { blob: file, name: file.name };
}

/** @param {File[]} files */
async function send(files, { voice = false, isWhole = false } = {}) {
  const { room } = state;
  showTrouble();
  for (const file of files) {
    try {
      const ready = await prepare(file, isWhole);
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
    html(
      "p",
      { class: "row ends" },
      button({ onclick: closeDialog }, say("cancel")),
      button({ class: "main", autofocus: "", onclick: accept }, say("send")),
    ),
  );
}

/** The voice note that is being made. It pauses while another room is open. @type {{room: string, recorder: MediaRecorder, seconds: number} | undefined} */
let recording;

function drawRecording() {
  const isHere = recording?.room === state.room;
  $("recording").hidden = !isHere;
  $("send").hidden = isHere;
  if (!recording || recording.recorder.state === "inactive") return;
  const seconds = Math.floor(recording.seconds);
  show($("recorded"), `● ${Math.floor(seconds / 60)}:${`${seconds % 60}`.padStart(2, "0")}`);
  // At its longest it is not sent until its speaker says so.
  if (isHere && seconds < LONGEST_RECORDING_S) recording.recorder.resume();
  else recording.recorder.pause();
}

/** Browsers give the microphone only to localhost and to HTTPS. Elsewhere, the phone's own recorder is opened. */
async function record() {
  if (recording) return showTrouble(new Error(say("still_recording", { room: titleOf(roomNamed(recording.room)) })));
  const { room } = state;
  const stream = window.MediaRecorder && (await navigator.mediaDevices?.getUserMedia({ audio: true }));
  if (!stream) return $("pick-voice").click();
  const release = () => stream.getTracks().forEach((track) => track.stop());
  if (recording) return release();
  const recorder = new MediaRecorder(stream, { audioBitsPerSecond: VOICE_BITS_PER_S });
  const ours = (recording = { room, recorder, seconds: 0 });
  let isWanted = true;
  let last = performance.now();
  const timer = setInterval(() => {
    if (recorder.state === "recording") ours.seconds += (performance.now() - last) / 1000;
    last = performance.now();
    drawRecording();
  }, 250);
  recorder.ondataavailable = ({ data }) => {
    clearInterval(timer);
    release();
    recording = undefined;
    emit("change");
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
  drawRecording();
  $("send-recording").focus();
}

for (const id of ["pick-photo", "take-photo", "pick-file", "pick-voice"]) {
  $(id).addEventListener("change", () => {
    send([...(input(id).files ?? [])], { voice: id === "pick-voice", isWhole: id === "pick-file" });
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
  if (!obstacle()) propose(files);
});
on("change", () => {
  drawRecording();
  $("attach").hidden = $("record").hidden = !state.latest.me.upload_bytes || Boolean(obstacle());
});
