import { connectionId } from "./routes.js";

/** @import { IncomingMessage } from "node:http" */
/** @import { WebSocket, WebSocketServer } from "ws" */
/** @import { Link } from "./link.js" */
/** @import { Resident } from "./resident.js" */

/** "Service restart", after which a client is to connect again. */
export const RECONNECT = 1012;
const POLICY_VIOLATION = 1008;

/**
 * Takes a socket of the `ws` package into a session.
 * @param {Resident} resident
 * @param {WebSocket} socket
 * @param {IncomingMessage} request
 */
export function linkSocket(resident, socket, request, code = RECONNECT) {
  const close = () => socket.close(code, "connect again");
  return resident.link(connectionId(request), { emitter: socket, messageEvent: "message", close });
}

/**
 * Calls `accept` with each socket that is for a session, and closes the others.
 * @param {WebSocketServer} sockets
 * @param {import("./routes.js").Routes} routes
 * @param {(resident: Resident, link: Link, socket: WebSocket, request: IncomingMessage) => void} accept
 */
export function onSocket(sockets, routes, accept) {
  if (typeof sockets?.handleUpgrade !== "function") throw new TypeError("movable() needs a WebSocketServer of `ws`");
  sockets.prependListener("connection", (/** @type {WebSocket} */ socket, /** @type {IncomingMessage} */ request) => {
    const resident = routes.of(request);
    if (resident && resident.phase !== "gone") {
      accept(resident, linkSocket(resident, socket, request), socket, request);
    } else {
      socket.on("error", () => {}).close(POLICY_VIOLATION, "this socket names no session");
    }
  });
}
