/**
 * Takes a socket of the `ws` package into a session.
 * @param {Resident} resident
 * @param {WebSocket} socket
 * @param {IncomingMessage} request
 */
export function linkSocket(resident: Resident, socket: WebSocket, request: IncomingMessage, code?: number): Link;
/**
 * Calls `accept` with each socket that is for a session, and closes the others.
 * @param {WebSocketServer} sockets
 * @param {import("./routes.js").Routes} routes
 * @param {(resident: Resident, link: Link, socket: WebSocket, request: IncomingMessage) => void} accept
 */
export function onSocket(sockets: WebSocketServer, routes: import("./routes.js").Routes, accept: (resident: Resident, link: Link, socket: WebSocket, request: IncomingMessage) => void): void;
/** @import { IncomingMessage } from "node:http" */
/** @import { WebSocket, WebSocketServer } from "ws" */
/** @import { Link } from "./link.js" */
/** @import { Resident } from "./resident.js" */
/** "Service restart", after which a client is to connect again. */
export const RECONNECT: 1012;
import type { Resident } from "./resident.js";
import type { WebSocket } from "ws";
import type { IncomingMessage } from "node:http";
import type { Link } from "./link.js";
import type { WebSocketServer } from "ws";
