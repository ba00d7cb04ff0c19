// Who the reader is. The crew has a token. A guest picks a nickname, and is signed in again whenever a host has
// forgotten it, as after a restart.

import { $, api, input, pause, show, stored } from "../dom.js";
import { emit, keep, randomHex, recall, state, tell } from "./state.js";
import { explain, say } from "./texts.js";

/** @import { Announcement, Failure } from "./state.js" */

const WELCOME_POLL_MS = 3000;
/** Numbers are tried up to this, and each leaves a nickname within its 32 characters. */
const NAMESAKES = 9;

const secret = recall("secret", randomHex(16));
keep("secret", secret);

let isGuest = false;
let nickname = stored("localStorage", "nickname") ?? "";
/** The sign-in under way, which every request waits for. @type {Promise<void> | undefined} */
let signingIn;

/** @param {string} wanted */
async function signIn(wanted) {
  nickname = await api("me", { body: { nickname: wanted, secret } });
  stored("localStorage", "nickname", nickname);
}

let isFollowing = false;

/** Announcements reach a guest who has no nickname yet. */
async function followAnnouncements() {
  if (isFollowing) return;
  for (isFollowing = true; !$("welcome").hidden; await pause(WELCOME_POLL_MS)) {
    try {
      /** @type {Announcement[]} */
      const all = await api("announcements");
      if (!$("welcome").hidden) state.latest.announcements = all.filter(({ stands }) => stands);
      state.outage = undefined;
    } catch (failure) {
      state.outage = /** @type {Failure} */ (failure);
    }
    emit("change");
  }
  isFollowing = false;
}

/** Shows the welcome form until a nickname has been accepted, or the old one is kept. @returns {Promise<void>} */
function welcome(trouble = "", mayCancel = false) {
  const wasChatting = !$("app").hidden;
  $("app").hidden = true;
  $("welcome").hidden = false;
  show($("welcome-trouble"), trouble);
  input("nickname").value = nickname;
  $("nickname").focus();
  $("keep-nickname").hidden = !mayCancel;
  followAnnouncements();
  return new Promise((resolve) => {
    const end = () => {
      $("welcome").hidden = true;
      $("app").hidden = !wasChatting;
      resolve();
    };
    $("keep-nickname").onclick = end;
    $("welcome").onsubmit = async (event) => {
      event.preventDefault();
      try {
        await signIn(input("nickname").value);
        end();
      } catch (failure) {
        show($("welcome-trouble"), explain(/** @type {Failure} */ (failure)));
      }
    };
  });
}

/** @param {() => Promise<void>} how */
const once = (how) => (signingIn ??= how().finally(() => (signingIn = undefined)));

export const rename = () => once(() => welcome("", true));

/** Where another guest has the nickname, it gets a number, and is itself again at the next host. */
async function signInAgain() {
  if (!nickname) return welcome();
  for (let number = 1; ; number++) {
    const wanted = number > 1 ? `${[...nickname].slice(0, 30).join("")} ${number}` : nickname;
    try {
      await api("me", { body: { nickname: wanted, secret } });
      return tell(number > 1 ? say("renamed", { name: nickname, other: wanted }) : "");
    } catch (error) {
      const failure = /** @type {Failure} */ (error);
      if (!failure.code?.startsWith("name_")) throw failure;
      if (failure.code !== "name_taken" || number === NAMESAKES) return welcome(explain(failure));
    }
  }
}

/** Finds out whether this is the guests' port, which alone has the route. */
export async function startSession() {
  const me = await api("me").catch((failure) => (failure.status === 404 ? undefined : Promise.reject(failure)));
  isGuest = me !== undefined;
  nickname ||= me?.nickname ?? "";
  state.latest.title = me?.title ?? "";
  state.services = me?.services ?? [];
  show($("welcome-title"), state.latest.title);
}

/** Makes a request as this reader. @template T @param {() => Promise<T>} request @returns {Promise<T>} */
export async function signedIn(request) {
  await signingIn;
  return request().catch((/** @type {Failure} */ failure) =>
    isGuest && failure.status === 401 ? once(signInAgain).then(request) : Promise.reject(failure),
  );
}

/** @type {typeof api} */
export const ask = (path, options) => signedIn(() => api(path, options));

/** One of the command line's requests, for the crew. @param {object | string} request */
export const command = (request) => ask("chat", { body: request, patience: 30000 });
