// The files that are waiting to be sent, kept across a reload where the browser has IndexedDB.

const STORE = "outbox";

/** @type {Map<string, Blob>} */
const inMemory = new Map();
/** @type {Promise<IDBDatabase> | undefined} */
let database;

/** @template T @param {IDBRequest<T>} request @returns {Promise<T>} */
const settled = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });

/** Resolves with nothing if the browser refuses. @template T @param {(store: IDBObjectStore) => IDBRequest<T>} use */
async function withStore(use) {
  try {
    if (!database) {
      const opening = indexedDB.open("meshd");
      opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
      database = settled(opening);
    }
    return await settled(use((await database).transaction(STORE, "readwrite").objectStore(STORE)));
  } catch {
    return undefined;
  }
}

/** @param {string} token @param {Blob} blob */
export function keepBlob(token, blob) {
  inMemory.set(token, blob);
  withStore((store) => store.put(blob, token));
}

/** @param {string} token @returns {Promise<Blob | undefined>} */
export const findBlob = async (token) => inMemory.get(token) ?? withStore((store) => store.get(token));

/** @param {string} token */
export function forgetBlob(token) {
  inMemory.delete(token);
  withStore((store) => store.delete(token));
}
