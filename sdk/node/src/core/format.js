// What the host is given: the server's own state, and then one line of the package's notes.
//
// The notes come last so that a state from a server that never used the package can be taken over,
// and so that a saved Yjs document is still an update that Yjs can read.

const MARK = "\nsojourn-notes 1 ";

/**
 * What is known of one connection.
 * @typedef {object} Entry
 * @property {any} kept Whatever its adapter needs.
 * @property {boolean} canResume
 */

/**
 * @typedef {object} Notes
 * @property {Record<string, Entry>} [connections] By their ids.
 * @property {import("./reports.js").Standing} [reports]
 * @property {any} [adapter]
 */

/**
 * @param {string | Uint8Array} state
 * @param {Notes} notes
 * @returns {Buffer}
 */
export function pack(state, notes) {
  if (typeof state !== "string" && !(state instanceof Uint8Array)) {
    throw new TypeError("save() has to return a string or a Uint8Array");
  }
  const bytes = typeof state === "string" ? Buffer.from(state) : state;
  return Buffer.concat([bytes, Buffer.from(`${MARK}${toJson(notes)}\n`)]);
}

/**
 * @param {Buffer} body
 * @returns {{state: Buffer | undefined, notes: Notes}} The state of a new session is undefined.
 */
export function unpack(body) {
  const at = body.lastIndexOf(MARK);
  if (at < 0) return { state: body.length > 0 ? body : undefined, notes: {} };
  return { state: body.subarray(0, at), notes: JSON.parse(body.toString("utf8", at + MARK.length)) };
}

/**
 * Like `JSON.stringify`, which would write a Map or a Set as `{}` and so lose it in silence.
 * @param {unknown} value
 * @returns {string}
 */
export function toJson(value) {
  return JSON.stringify(value ?? null, (field, inner) => {
    if (inner instanceof Map || inner instanceof Set) {
      const place = field ? `the field "${field}"` : "the state";
      throw new TypeError(`${place} is a ${inner.constructor.name}, which JSON cannot hold`);
    }
    return inner;
  });
}

/** @param {Uint8Array} bytes */
export function toBase64(bytes) {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString("base64");
}

/** @param {string} text */
export function fromBase64(text) {
  return Buffer.from(text, "base64");
}
