// Building the page and talking to the daemon. Text only ever becomes text nodes.

import { tokenFor } from "./token.js";

/**
 * @typedef {Record<string, string | number | EventListener>} Attributes Those named `on...` are listeners.
 * @typedef {Node | string | false | null | undefined} Child
 */

/** @param {string} id */
export const $ = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
export const input = (id) => /** @type {HTMLInputElement} */ ($(id));
/** @param {string} id */
export const select = (id) => /** @type {HTMLSelectElement} */ ($(id));

/** @param {Child[]} children */
const present = (children) => /** @type {(Node | string)[]} */ (children.filter(Boolean));

/** @param {Element} node @param {Attributes} attributes @param {Child[]} children */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, String(value));
  }
  node.append(...present(children));
  return node;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Leaves an element in place if its tag and attributes are the same, so that focus, selection and a screen reader's
 * place survive a refresh. It then keeps its old listeners, so its attributes must say what those act on.
 * @param {Node} parent @param {Child[]} children
 */
export function show(parent, ...children) {
  const nodes = present(children).map((child) => (typeof child === "string" ? document.createTextNode(child) : child));
  nodes.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.appendChild(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild?.remove();
}

/** @param {HTMLSelectElement} list @param {string[][]} options Each is a value and its text. */
export function offer(list, options) {
  const chosen = list.value;
  show(list, ...options.map(([value, text]) => html("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) list.value = chosen;
}

/** @param {number} ms @returns {Promise<void>} */
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * Reads a value, after writing it if one is given. A phone's sign-in window may have no storage.
 * @param {"localStorage" | "sessionStorage"} kind @param {string} key @param {string} [value]
 */
export function stored(kind, key, value) {
  try {
    if (value !== undefined) window[kind].setItem(key, value);
    return window[kind].getItem(key);
  } catch {
    return value;
  }
}

let token = stored("sessionStorage", "token");
/** What the next token is made from. It is never stored, since another program on this port could read the storage. */
let key = "";
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  token = stored("sessionStorage", "token", given);
  key = "";
  history.replaceState(null, "", location.pathname);
}
takeToken();
addEventListener("hashchange", takeToken);

/** Makes a new token if the daemon has started again. @param {Response} answer @param {unknown} sent Its request's token. */
function followDaemon({ headers }, sent) {
  if (sent === token) key ||= headers.get("Meshd-Key") ?? "";
  const nonce = headers.get("Meshd-Nonce") ?? "";
  if (key && /^[0-9a-f]{32}$/.test(nonce)) token = stored("sessionStorage", "token", tokenFor(key, nonce));
}

/** The header that carries the token, if the page has one. @returns {Record<string, string>} */
export const authorization = () => (token ? { Authorization: `Bearer ${token}` } : {});

/** The error for an answer that is no success. @param {number} status It is 0 if none came. @param {Response} [answer] */
export async function refusal(status, answer) {
  const fallback = status
    ? { error: "The host could not do that. Try again.", code: "failed" }
    : { error: "No connection." };
  const told = await answer?.json().catch(() => undefined);
  const { error, code } = told?.error ? told : fallback;
  return Object.assign(new Error(error), { status, code });
}

/**
 * Rejects with the daemon's reason, and a `status` that is 0 if the daemon was not reached.
 * @param {string} path
 * @param {{query?: Record<string, string>, body?: object | string, patience?: number, cancel?: AbortSignal}} options
 * @returns {Promise<any>}
 */
export async function api(path, { query = {}, body, patience = 10000, cancel } = {}) {
  const stop = new AbortController();
  const abort = () => stop.abort();
  const timer = setTimeout(abort, patience);
  cancel?.addEventListener("abort", abort);
  const lost = async () => Promise.reject(await refusal(0));
  const send = async () => {
    const sent = token;
    const response = await fetch(`/api/${path}?${new URLSearchParams(query)}`, {
      method: body ? "POST" : "GET",
      body: body instanceof Blob ? body : JSON.stringify(body),
      headers: {
        "Content-Type": body instanceof Blob ? body.type : "application/json",
        ...authorization(),
      },
      signal: stop.signal,
    }).catch(lost);
    followDaemon(response, sent);
    return { response, wasOutdated: sent !== token && (!body || response.status === 401) };
  };
  try {
    const first = await send();
    const { response } = first.wasOutdated ? await send() : first;
    if (response.ok) return await response.json().catch(lost);
    throw await refusal(response.status, response);
  } finally {
    clearTimeout(timer);
    cancel?.removeEventListener("abort", abort);
  }
}

/**
 * Runs `action`, and shows in `trouble` why it failed.
 * @param {HTMLElement} trouble @param {() => Promise<unknown>} action
 */
export async function attempt(trouble, action) {
  show(trouble);
  await action().catch((/** @type {Error} */ error) => show(trouble, error.message));
}

/**
 * Attempts `action` for each submission, one at a time.
 * @param {HTMLElement} form @param {HTMLElement} trouble @param {() => Promise<unknown>} action
 */
export function onSubmit(form, trouble, action) {
  let busy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    await attempt(trouble, action);
    busy = false;
  });
}

/** @param {{size: number, path: string}} code @param {string} label */
export const qrCode = ({ size, path }, label) =>
  svg(
    "svg",
    { class: "code", role: "img", "aria-label": label, viewBox: `-4 -4 ${size + 8} ${size + 8}` },
    svg("path", { d: path }),
  );

/**
 * Each cell also carries its heading, for a narrow screen on which the rows become cards.
 * @param {HTMLElement} element @param {string[]} headings @param {Child[][]} rows @param {string} empty
 */
export function table(element, headings, rows, empty) {
  if (!rows.length) return show(element, html("caption", {}, empty));
  const row = (/** @type {Child[]} */ [first, ...rest]) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, first),
      ...rest.map((cell, at) => html("td", { "data-heading": headings[at + 1] }, cell)),
    );
  const head = html("tr", {}, ...headings.map((heading) => html("th", { scope: "col" }, heading)));
  show(element, html("thead", {}, head), html("tbody", {}, ...rows.map(row)));
}
