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
export function pack(state: string | Uint8Array, notes: Notes): Buffer;
/**
 * @param {Buffer} body
 * @returns {{state: Buffer | undefined, notes: Notes}} The state of a new session is undefined.
 */
export function unpack(body: Buffer): {
    state: Buffer | undefined;
    notes: Notes;
};
/**
 * Like `JSON.stringify`, which would write a Map or a Set as `{}` and so lose it in silence.
 * @param {unknown} value
 * @returns {string}
 */
export function toJson(value: unknown): string;
/** @param {Uint8Array} bytes */
export function toBase64(bytes: Uint8Array): string;
/** @param {string} text */
export function fromBase64(text: string): Buffer<ArrayBuffer>;
/**
 * What is known of one connection.
 */
export type Entry = {
    /**
     * Whatever its adapter needs.
     */
    kept: any;
    canResume: boolean;
};
export type Notes = {
    /**
     * By their ids.
     */
    connections?: Record<string, Entry> | undefined;
    reports?: import("./reports.js").Standing | undefined;
    adapter?: any;
};
