import { Routes } from "./core/routes.js";
import { ownState } from "./core/state.js";

/**
 * @template [State=any]
 * @typedef {import("./core/session.js").Session<State>} Session
 */

/**
 * @template [State=any]
 * @typedef {import("./core/routes.js").Sessions<State>} Sessions
 */

/**
 * @typedef {object} SocketOptions
 * @property {"resume" | "reconnect"} [sockets] With "reconnect", the default, WebSockets close at each move.
 *   Say "resume" only if the server keeps nothing for a connection, and handles each message at once.
 * @property {number} [closeCode] The close code after which your clients connect again. The default is 1012.
 */

/**
 * Makes the sessions of any HTTP server movable, with no knowledge of its sockets.
 * @template State
 * @param {import("node:http").Server} server
 * @param {import("./core/state.js").StateOptions<State> & SocketOptions} options
 * @returns {Sessions<State>}
 */
export function movable(server, options) {
  const state = ownState(options);
  const { sockets = "reconnect", closeCode } = options;
  if (sockets !== "resume" && sockets !== "reconnect") {
    throw new TypeError(`the option \`sockets\` is "resume" or "reconnect", not ${JSON.stringify(sockets)}`);
  }
  return new Routes(server, { ...state, sockets, closeCode }).sessions;
}
