import { toJson } from "./format.js";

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
export function ownState(options) {
  if (typeof options?.create !== "function") {
    throw new TypeError("movable() needs the option `create`, which makes the state of a new session");
  }
  if (Boolean(options.save) !== Boolean(options.load)) {
    throw new TypeError("give movable() both `save` and `load`, or neither");
  }
  const { create, open, close, save = toJson, load = (saved) => JSON.parse(saved.toString()) } = options;
  return {
    async load({ session }, saved) {
      session.state = await (saved ? load(saved, session) : create(session));
      await open?.(session);
    },
    save: (session) => save(session.state, session),
    unload: (session) => (session.state === undefined ? undefined : close?.(session)),
  };
}
