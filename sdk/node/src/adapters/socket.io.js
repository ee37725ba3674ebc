// For Socket.IO. A socket is resumed by connecting it anew, through the server's own middleware and
// `connection` handlers, with its former id, rooms and data, while nothing is sent to its client.

import { fromBase64, toBase64 } from "../core/format.js";
import { connectionId, isResumed, refuseUpgrade, Routes, urlOf } from "../core/routes.js";
import { ownState } from "../core/state.js";
import { isKnown } from "../core/versions.js";
import { deferred } from "../core/work.js";
import { describeSocket, isFlushed, observe, onDecoded, restoreSocket } from "./socket.io-internals.js";

/** @import { IncomingMessage } from "node:http" */
/** @import { Server, Socket } from "socket.io" */
/** @import { Resident } from "../core/resident.js" */
/** @import { Session } from "../core/session.js" */
/** @import { KeptSocket } from "./socket.io-internals.js" */

/** @typedef {Socket["conn"]} Engine One client's connection, which carries a socket for each namespace. */

/**
 * What is noted of a connection. A save has only its sockets' names and data.
 * @typedef {object} Kept
 * @property {KeptSocket[]} sockets
 * @property {import("node:http").IncomingHttpHeaders} headers Those of its first request.
 * @property {(string | {binary: string})[]} parts The messages so far of a packet with attachments.
 */

/**
 * @template State
 * @typedef {object} Handlers
 * @property {(session: Session<State>, socket: {id: string, namespace: string, data: any}) => unknown} [missing]
 *   A socket has not come back after a move or a crash, so there is no `disconnect` event for it.
 */

const CONNECT = 0;
const PING = "2";
/** For a client that is slow to take what it has been sent. After that it has to connect again. */
const FLUSH_MS = 1000;

/**
 * @template State
 * @param {Server} io It has to be attached to an HTTP server already.
 * @param {import("../core/state.js").StateOptions<State> & Handlers<State>} options
 * @returns {import("../core/routes.js").Sessions<State>}
 */
export function movable(io, options) {
  if (!io?.engine) throw new TypeError("movable() needs a Socket.IO server that is attached: new Server(httpServer)");
  const canResume = isKnown("socket.io", "4.8");
  /** @type {WeakMap<Resident, Set<Engine>>} */
  const engines = new WeakMap();
  /** The ids of resumed connections, by their requests. @type {WeakMap<IncomingMessage, string>} */
  const resumed = new WeakMap();

  /** @type {import("../core/resident.js").Adapter} */
  const adapter = {
    ...ownState(options),
    sockets: canResume ? "resume" : "reconnect",
    flush: (resident) => canResume && Promise.all(Array.from(engines.get(resident) ?? [], flush)),
    missing: (session, /** @type {Kept} */ { sockets }) =>
      Promise.all(sockets.map(({ id, namespace, data }) => options.missing?.(session, { id, namespace, data }))),
  };

  const routes = new Routes(/** @type {import("node:http").Server} */ (io.httpServer), adapter, {
    upgrade(request, socket) {
      const url = urlOf(request);
      if (!isResumed(request) || !url.searchParams.has("EIO")) return false;
      // Most clients begin by polling, and then name that connection when they open their WebSocket.
      const id = url.searchParams.get("sid") ?? connectionId(request);
      /** @type {Kept | undefined} */
      const kept = routes.of(request)?.kept(id);
      if (!kept || !canResume) {
        refuseUpgrade(socket, "409 Conflict");
        return true;
      }
      url.searchParams.delete("sid");
      request.url = url.pathname + url.search;
      // A browser can add headers to its first request only.
      request.headers = { ...kept.headers, ...request.headers };
      resumed.set(request, id);
      return false;
    },
  });

  const generateId = io.engine.generateId.bind(io.engine);
  io.engine.generateId = (request) => {
    if (resumed.has(request)) skipOpening(/** @type {any} */ (request).websocket);
    return generateId(request);
  };

  io.engine.prependListener("connection", (/** @type {Engine} */ engine) => {
    const { request } = engine;
    const resident = routes.of(request);
    if (!resident || resident.phase === "gone") return void engine.close(true);
    const id = resumed.get(request) ?? (engine.transport.name === "polling" ? sidOf(engine) : connectionId(request));
    const link = resident.link(id, { emitter: engine, messageEvent: "data", close: () => engine.close(true) });
    const all = engines.get(resident) ?? new Set();
    engines.set(resident, all.add(engine));
    engine.once("close", () => all.delete(engine));
    if (canResume) follow(io, resident, link, engine, resumed.has(request));
  });
  return routes.sessions;
}

/**
 * Keeps track of a connection's sockets, and makes them again if it is a resumed one.
 * @param {Server} io
 * @param {Resident} resident
 * @param {import("../core/link.js").Link} link
 * @param {Engine} engine
 * @param {boolean} isResuming
 */
function follow(io, resident, link, engine, isResuming) {
  /** @type {Set<Socket>} */
  const sockets = new Set();
  /** By namespace. @type {Map<string, {kept: KeptSocket} & ReturnType<typeof deferred<boolean>>>} */
  const expected = new Map();
  /** @type {(string | Buffer)[]} */
  let parts = [];

  engine.on("data", (part) => parts.push(part));
  observe(engine, (socket, admitted) => {
    const wanted = expected.get(socket.nsp.name);
    if (wanted) restoreSocket(socket, wanted.kept);
    expected.delete(socket.nsp.name);
    sockets.add(socket);
    socket.once("disconnect", () => sockets.delete(socket));
    onDecoded(socket, () => (parts = []));
    parts = [];

    // Socket.IO waits for no handler, but a move has to.
    const on = socket.on.bind(socket);
    const use = socket.use.bind(socket);
    socket.on = (event, /** @type {any} */ listener) => on(event, /** @type {any} */ (link.tracking(listener)));
    socket.use = (middleware) => use(link.tracking(middleware));
    void link.track(admitted).then((isAdmitted) => {
      if (!isAdmitted) sockets.delete(socket);
      wanted?.resolve(isAdmitted);
    });
  });

  link.canResume = () => engine.transport.name === "websocket" && isFlushed(engine);
  link.describe = (isMove) => {
    const kept = Array.from(sockets, describeSocket);
    if (!isMove) return { sockets: kept.map(({ id, namespace, data }) => ({ id, namespace, data })) };
    const pending = parts.map((part) => (typeof part === "string" ? part : { binary: toBase64(part) }));
    return { sockets: kept, headers: engine.request.headers, parts: pending };
  };
  if (!isResuming) return;

  const write = engine.write.bind(engine);
  let isBack = false;
  engine.write = (...values) => (isBack && resident.hasStarted ? write(...values) : engine);

  void resident.resume(link, async (/** @type {Kept} */ kept) => {
    // Socket.IO's own listener for the connection comes after the one that this runs in.
    await Promise.resolve();
    const connect = (/** @type {KeptSocket} */ socket) => {
      const outcome = { kept: socket, ...deferred() };
      expected.set(socket.namespace, outcome);
      for (const part of io.encoder.encode({ type: CONNECT, nsp: socket.namespace, data: socket.auth })) link.inject(part);
      return outcome.promise;
    };
    if (!(await Promise.all(kept.sockets.map(connect))).every(Boolean)) return false;
    for (const part of kept.parts) link.inject(typeof part === "string" ? part : fromBase64(part.binary));
    // Each server waits a whole interval before its first ping. With frequent moves the client would get none.
    /** @type {any} */ (engine.request).websocket.send(PING);
    isBack = true;
    return true;
  });
}

/** @param {Engine} engine */
function sidOf(engine) {
  return /** @type {string} */ (engine.transport.sid);
}

/**
 * Drops the packet with which Engine.IO opens a connection. The client has had one.
 * @param {import("ws").WebSocket} socket
 */
function skipOpening(socket) {
  const { send } = socket;
  socket.send = (/** @type {any[]} */ ...values) => {
    socket.send = send;
    process.nextTick(values.at(-1));
  };
}

/**
 * Engine.IO holds packets back while it is writing earlier ones.
 * @param {Engine} engine
 */
async function flush(engine) {
  if (engine.transport.name !== "websocket" || isFlushed(engine)) return;
  const { promise, resolve } = deferred();
  const timer = setTimeout(resolve, FLUSH_MS);
  engine.once("drain", resolve);
  await promise;
  clearTimeout(timer);
}
