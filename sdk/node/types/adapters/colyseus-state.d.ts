/**
 * @param {any} state
 * @param {boolean} isMove
 * @returns {{root: Value, nextId: number | undefined}}
 */
export function writeState(state: any, isMove: boolean): {
    root: Value;
    nextId: number | undefined;
};
/**
 * Fills in the state that `onCreate` has made. Objects that it has are kept, since the room may hold them.
 * @param {any} state
 * @param {ReturnType<typeof writeState>} saved
 * @param {boolean} keepsNumbers
 */
export function readState(state: any, { root, nextId }: ReturnType<typeof writeState>, keepsNumbers: boolean): void;
/**
 * A value in the state: a plain one, one that JSON lacks, or an object with its number. An object that
 * is in several places has its contents at the first.
 */
export type Tagged = {
    bigint?: string | undefined;
    number?: string | undefined;
    id?: number | undefined;
    type?: number | undefined;
    fields?: Record<string, Value> | undefined;
    entries?: [string | number, Value][] | undefined;
};
export type Value = string | number | boolean | null | Tagged;
