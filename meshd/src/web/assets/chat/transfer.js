// A request that carries a file. It uses XMLHttpRequest, since fetch tells nothing of an upload's progress.

import { authorization, refusal } from "../dom.js";
import { signedIn } from "./session.js";

/** An upload that makes no progress for so long has lost its connection. */
const STALL_MS = 30000;

/**
 * Sends `body`, or without one gets the file. Resolves with the answer's bytes.
 * @param {Record<string, string>} query
 * @param {{body?: Blob, cancel: AbortSignal, onProgress: (bytes: number) => void}} options
 * @returns {Promise<Blob>}
 */
export const transfer = (query, { body, cancel, onProgress }) =>
  signedIn(
    () =>
      new Promise((resolve, reject) => {
        const request = new XMLHttpRequest();
        let timer = 0;
        const watch = () => {
          clearTimeout(timer);
          timer = setTimeout(() => request.abort(), STALL_MS);
        };
        (body ? request.upload : request).addEventListener("progress", (event) => {
          watch();
          onProgress(/** @type {ProgressEvent} */ (event).loaded);
        });
        request.addEventListener("loadend", async () => {
          clearTimeout(timer);
          if (request.status === 200) return resolve(request.response);
          reject(await refusal(request.status, new Response(request.response)));
        });
        cancel.addEventListener("abort", () => request.abort());
        request.open(body ? "POST" : "GET", `/api/file?${new URLSearchParams(query)}`);
        request.responseType = "blob";
        for (const [name, value] of Object.entries(authorization())) request.setRequestHeader(name, value);
        request.send(body);
        // The answer to a download begins only once the file has crossed the mesh.
        if (body) watch();
        if (cancel.aborted) request.abort();
      }),
  );
