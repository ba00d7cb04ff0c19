// Who the reader is. The crew has a token. A guest picks a nickname, and is signed in again whenever a host has
// forgotten it, as after a restart.

import { $, api, input, show, stored } from "../dom.js";
import { keep, randomHex, recall, state } from "./state.js";
import { explain } from "./texts.js";

/** @import { Failure } from "./state.js" */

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

/** Shows the welcome form until a nickname has been accepted. @returns {Promise<void>} */
function welcome(trouble = "") {
  const wasChatting = !$("app").hidden;
  $("app").hidden = true;
  $("welcome").hidden = false;
  show($("welcome-trouble"), trouble);
  input("nickname").value = nickname;
  $("nickname").focus();
  return new Promise((resolve) => {
    $("welcome").onsubmit = async (event) => {
      event.preventDefault();
      try {
        await signIn(input("nickname").value);
        $("welcome").hidden = true;
        $("app").hidden = !wasChatting;
        resolve();
      } catch (failure) {
        show($("welcome-trouble"), explain(/** @type {Failure} */ (failure)));
      }
    };
  });
}

/** @param {() => Promise<void>} how */
const once = (how) => (signingIn ??= how().finally(() => (signingIn = undefined)));

export const rename = () => once(welcome);

function signInAgain() {
  if (!nickname) return welcome();
  const onRefusal = (/** @type {Failure} */ failure) =>
    failure.code?.startsWith("name_") ? welcome(explain(failure)) : Promise.reject(failure);
  return signIn(nickname).catch(onRefusal);
}

/** Finds out whether this is the guests' port, which alone has the route. */
export async function startSession() {
  const me = await api("me").catch((failure) => (failure.status === 404 ? undefined : Promise.reject(failure)));
  isGuest = me !== undefined;
  nickname = me?.nickname ?? nickname;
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
