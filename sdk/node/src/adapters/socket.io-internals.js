// All that the adapter does with Socket.IO's private parts. None of it runs on an unknown version.

import { Namespace } from "socket.io";
import { deferred } from "../core/work.js";

/** @import { Socket } from "socket.io" */

/**
 * @typedef {object} KeptSocket
 * @property {string} id
 * @property {string} namespace
 * @property {any} data
 * @property {string[]} rooms
 * @property {object} auth
 * @property {{time: string, issued: number}} opened
 * @property {string} [recoveryId]
 * @property {number} nextAck
 */

/**
 * Called with each socket before any middleware sees it. The promise says whether it was let in, once
 * the `connection` handlers have ended.
 * @typedef {(socket: Socket, admitted: Promise<boolean>) => void} Observer
 */

/** @type {WeakMap<object, Observer>} */
const observers = new WeakMap();
/** @type {WeakMap<Socket, unknown[]>} */
const handlerResults = new WeakMap();
/** @type {WeakSet<object>} */
const watchedDecoders = new WeakSet();
let isPatched = false;

/**
 * @param {Socket["conn"]} engine
 * @param {Observer} observer
 */
export function observe(engine, observer) {
  observers.set(engine, observer);
  if (isPatched) return;
  isPatched = true;
  // On the prototype, since namespaces can be made at any time.
  const prototype = /** @type {any} */ (Namespace.prototype);
  const { _createSocket: createSocket, emitReserved } = prototype;
  prototype._createSocket = async function (/** @type {any} */ client, /** @type {object} */ auth) {
    const socket = await createSocket.call(this, client, auth);
    observers.get(client.conn)?.(socket, admission(socket));
    return socket;
  };
  prototype.emitReserved = function (/** @type {string} */ event, /** @type {any[]} */ ...details) {
    const results = handlerResults.get(details[0]);
    if (!results) return emitReserved.call(this, event, ...details);
    for (const listener of this.rawListeners(event)) results.push(listener.apply(this, details));
    return true;
  };
}

/**
 * @param {any} socket
 * @returns {Promise<boolean>}
 */
function admission(socket) {
  const { promise, resolve } = deferred();
  const { _onconnect: connect, _cleanup: cleanUp } = socket;
  /** @type {unknown[]} */
  const results = [];
  handlerResults.set(socket, results);
  socket._onconnect = () => {
    connect.call(socket);
    // The handlers are called right after this. One that fails stays as unhandled as it would have been.
    queueMicrotask(() => void Promise.all(results).finally(() => resolve(socket.connected)));
  };
  socket._cleanup = () => {
    cleanUp.call(socket);
    resolve(false);
  };
  return promise;
}

/**
 * @param {Socket} socket
 * @returns {KeptSocket}
 */
export function describeSocket(socket) {
  const { id, nsp, data, rooms, handshake } = socket;
  const { auth, time, issued } = handshake;
  const recoveryId = /** @type {any} */ (socket).pid;
  return { id, namespace: nsp.name, data, rooms: [...rooms], auth, opened: { time, issued }, recoveryId, nextAck: nsp._ids };
}

/**
 * @param {Socket} socket
 * @param {KeptSocket} kept
 */
export function restoreSocket(socket, { id, data, rooms, opened, recoveryId, nextAck }) {
  Object.assign(socket, { id, data, pid: recoveryId, recovered: true });
  Object.assign(socket.handshake, opened);
  void socket.join(rooms);
  // A client's answer to the last server must not be taken for the answer to a new question.
  socket.nsp._ids = Math.max(socket.nsp._ids, nextAck);
}

/**
 * Calls `listener` whenever a whole packet has come on the socket's connection.
 * @param {Socket} socket
 * @param {() => void} listener
 */
export function onDecoded(socket, listener) {
  const { decoder } = /** @type {any} */ (socket.client);
  if (!watchedDecoders.has(decoder)) decoder.on("decoded", listener);
  watchedDecoders.add(decoder);
}

/** @param {Socket["conn"]} engine */
export function isFlushed(engine) {
  return /** @type {any} */ (engine).writeBuffer.length === 0;
}
