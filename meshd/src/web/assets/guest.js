// The guests' page.
// @ts-nocheck

import { Conversation } from "./chat.js";
import { $, api, offer, onSubmit, pause, show, stored } from "./dom.js";

/** How often to look for rooms that have been opened or closed. */
const REFRESH_MS = 15000;

let nickname = stored("localStorage", "nickname") ?? "";

const conversation = new Conversation(() =>
  signIn(nickname).catch((error) => {
    if (error.status === 409) welcome(error.message);
    throw error;
  }),
);

/** @param {string} wanted */
async function signIn(wanted) {
  nickname = stored("localStorage", "nickname", await api("me", { body: { nickname: wanted } }));
}

/** @param {boolean} chatting */
function arrange(chatting) {
  $("welcome").hidden = chatting;
  $("chat").hidden = $("rename").hidden = $("room").hidden = !chatting;
  show($("rename"), nickname);
  $("rename").setAttribute("aria-label", `${nickname}: change nickname`);
  conversation.open(chatting ? $("room").value : "");
}

function welcome(trouble = "") {
  arrange(false);
  show($("welcome-trouble"), trouble);
  $("nickname").value = nickname;
  $("nickname").focus();
}

onSubmit($("welcome"), $("welcome-trouble"), async () => {
  await signIn($("nickname").value);
  arrange(true);
  $("text").focus();
});
$("rename").addEventListener("click", () => welcome());
$("room").addEventListener("change", () => arrange(true));

(async () => {
  for (let started = false; ; await pause(started ? REFRESH_MS : 1000)) {
    const me = await api("me").catch((error) => show($("link-trouble"), `${error.message} Trying again…`));
    if (!me) continue;
    offer($("room"), me.rooms.map((room) => [room, `#${room}`]));
    $("text").maxLength = me.text_chars;
    nickname = me.nickname ?? nickname;
    if (!started) show($("link-trouble"));
    if (!started && !nickname) welcome();
    else if ($("welcome").hidden) arrange(true);
    started = true;
  }
})();
