// For a server with a protocol of its own, on the `ws` package.

import { warn } from "../core/log.js";
import { isResumed, Routes } from "../core/routes.js";
import { onSocket } from "../core/sockets.js";
import { ownState } from "../core/state.js";

/** @import { IncomingMessage, Server } from "node:http" */
/** @import { RawData, WebSocket, WebSocketServer } from "ws" */
/** @import { Session } from "../core/session.js" */

const INTERNAL_ERROR = 1011;

/**
 * One client, from when it joins until it leaves, on however many servers.
 * @template [State=any], [Data=any]
 * @typedef {object} Connection
 * @property {string} id
 * @property {Session<State>} session
 * @property {Data} data Its own state, which moves with it as JSON. It begins as `{}`.
 * @property {WebSocket} socket
 * @property {IncomingMessage} request
 */

/**
 * Each may be async. A connection's handlers run one at a time, and a move waits for them.
 * @template State, Data
 * @typedef {object} Handlers
 * @property {(connection: Connection<State, Data>) => unknown} [join] A client has connected. Throw to close it.
 * @property {(connection: Connection<State, Data>) => unknown} [resume] It has followed its session here.
 *   Return false to decline it, so that it has to connect again.
 * @property {(connection: Connection<State, Data>, message: RawData, isBinary: boolean) => unknown} [message]
 * @property {(connection: Pick<Connection<State, Data>, "id" | "session" | "data">) => unknown} [leave]
 *   It has closed, or did not come back after a move or a crash.
 */

/** @type {WeakMap<Session, Set<Connection>>} */
const members = new WeakMap();

/**
 * @template State, [Data=any]
 * @param {Server} server
 * @param {WebSocketServer} sockets
 * @param {import("../core/state.js").StateOptions<State> & Handlers<State, Data>} options
 * @returns {import("../core/routes.js").Sessions<State>}
 */
export function movable(server, sockets, options) {
  const routes = new Routes(server, {
    ...ownState(options),
    sockets: "resume",
    missing: (session, { id, data }) => options.leave?.({ id, session, data }),
  });

  onSocket(sockets, routes, (resident, link, socket, request) => {
    const { session } = resident;
    /** @type {Connection} */
    const connection = { id: link.id, session, data: {}, socket, request };
    const present = members.get(session) ?? new Set();
    members.set(session, present);

    link.describe = () => (present.has(connection) ? { id: link.id, data: connection.data } : undefined);
    socket.on("message", (message, isBinary) => {
      if (present.has(connection)) link.handle(() => options.message?.(connection, message, isBinary));
    });
    socket.on("close", () => {
      if (present.delete(connection) && !session.isGone) link.handle(() => options.leave?.(connection));
    });

    if (isResumed(request)) {
      const restore = async (/** @type {{data: unknown}} */ { data }) => {
        connection.data = data;
        return (await options.resume?.(connection)) !== false;
      };
      void resident.resume(link, restore).then((isBack) => isBack && present.add(connection));
      return;
    }
    const refuse = (/** @type {unknown} */ error) => {
      warn(`join() failed for ${session.name}:`, error);
      present.delete(connection);
      socket.close(INTERNAL_ERROR);
    };
    link.enqueue(() => {
      present.add(connection);
      link.handle(() => options.join?.(connection), refuse);
    });
  });
  return routes.sessions;
}

/**
 * The clients that are in a session.
 * @template State
 * @param {Session<State>} session
 * @returns {Connection<State>[]}
 */
export function connections(session) {
  return Array.from(members.get(session) ?? []);
}

/**
 * Sends a message to each client of a session.
 * @param {Session} session
 * @param {string | Uint8Array} message
 * @param {{except?: Connection}} [options]
 */
export function broadcast(session, message, { except } = {}) {
  for (const connection of members.get(session) ?? []) {
    if (connection !== except) connection.socket.send(message);
  }
}
