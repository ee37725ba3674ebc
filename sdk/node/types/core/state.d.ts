/** @import { Session } from "./session.js" */
/**
 * How a state of your own is made, written and read.
 * @template State
 * @typedef {object} StateOptions
 * @property {(session: Session) => State | Promise<State>} create Makes the state of a new session.
 * @property {(state: State, session: Session<State>) => string | Uint8Array | Promise<string | Uint8Array>} [save]
 *   Writes the state. The default is JSON.
 * @property {(saved: Buffer, session: Session) => State | Promise<State>} [load] Reads what `save` wrote.
 * @property {(session: Session<State>) => unknown} [open] The session has come, new or not. Set its timers here.
 * @property {(session: Session<State>) => unknown} [close] The session is gone from this server.
 */
/**
 * The part of an adapter that looks after such a state.
 * @template State
 * @param {StateOptions<State>} options
 * @returns {Pick<import("./resident.js").Adapter, "load" | "save" | "unload">}
 */
export function ownState<State>(options: StateOptions<State>): Pick<import("./resident.js").Adapter, "load" | "save" | "unload">;
/**
 * How a state of your own is made, written and read.
 */
export type StateOptions<State> = {
    /**
     * Makes the state of a new session.
     */
    create: (session: Session) => State | Promise<State>;
    /**
     * Writes the state. The default is JSON.
     */
    save?: ((state: State, session: Session<State>) => string | Uint8Array | Promise<string | Uint8Array>) | undefined;
    /**
     * Reads what `save` wrote.
     */
    load?: ((saved: Buffer, session: Session) => State | Promise<State>) | undefined;
    /**
     * The session has come, new or not. Set its timers here.
     */
    open?: ((session: Session<State>) => unknown) | undefined;
    /**
     * The session is gone from this server.
     */
    close?: ((session: Session<State>) => unknown) | undefined;
};
import type { Session } from "./session.js";
