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
export function movable<State>(server: import("node:http").Server, options: import("./core/state.js").StateOptions<State> & SocketOptions): Sessions<State>;
export type Session<State = any> = import("./core/session.js").Session<State>;
export type Sessions<State = any> = import("./core/routes.js").Sessions<State>;
export type SocketOptions = {
    /**
     * With "reconnect", the default, WebSockets close at each move.
     * Say "resume" only if the server keeps nothing for a connection, and handles each message at once.
     */
    sockets?: "resume" | "reconnect" | undefined;
    /**
     * The close code after which your clients connect again. The default is 1012.
     */
    closeCode?: number | undefined;
};
