// For Colyseus. A session is one room, whose id is the session's key.

import { CloseCode, Protocol } from "@colyseus/core";
import { fromBase64, toBase64 } from "../core/format.js";
import { connectionId, isResumed, refuseUpgrade, respond, Routes, urlOf } from "../core/routes.js";
import { linkSocket } from "../core/sockets.js";
import { isKnown } from "../core/versions.js";
import { deferred } from "../core/work.js";
import { MovableRoom } from "./colyseus-room.js";

/** @import { IncomingMessage, ServerResponse } from "node:http" */
/** @import { Room, Server } from "@colyseus/core" */
/** @import { WebSocket } from "ws" */
/** @import { Resident } from "../core/resident.js" */
/** @import { Session } from "../core/session.js" */

/**
 * @typedef {object} Options
 * @property {string | ((session: Session) => string)} room The name under which the room's class is defined.
 * @property {number} [reconnectionSeconds] How long a seat is kept after a crash. The default is 30.
 */

/**
 * What is noted of a socket: its seat, and the messages that wait for its client to finish joining.
 * @typedef {{sessionId: string, unsent: string[]}} Kept
 */

/** Colyseus's clients take the usual 1012 as final. */
const RECONNECT = CloseCode.MAY_TRY_RECONNECT;

/** @type {WeakMap<Session, MovableRoom>} */
const rooms = new WeakMap();
const roomOf = (/** @type {Session} */ session) => /** @type {MovableRoom} */ (rooms.get(session));

/**
 * @param {Server} server It has to have been given a WebSocketTransport.
 * @param {Options} options
 * @returns {import("../core/routes.js").Sessions<Room>}
 */
export function movable(server, options) {
  const { room: roomName, reconnectionSeconds = 30 } = options ?? {};
  if (!roomName) throw new TypeError("movable() needs the option `room`, the name that you gave to define()");
  const transport = /** @type {any} */ (server.transport);
  if (!transport?.wss) throw new TypeError("movable() needs new Server({ transport: new WebSocketTransport() })");
  const canResume = isKnown("@colyseus/core", "0.18") && isKnown("@colyseus/schema", "5.0");

  /** @type {import("../core/resident.js").Adapter} */
  const adapter = {
    sockets: canResume ? "resume" : "reconnect",
    // A client that came back would mistake the state's objects, if those have not kept their numbers.
    closeCode: canResume ? RECONNECT : undefined,
    async load(resident, saved) {
      const { session } = resident;
      if (!/^[\w-]+$/.test(session.key)) throw new Error("a Colyseus room's id has only letters, digits, _ and -");
      const movableRoom = new MovableRoom(resident, { isKnown: canResume, reconnectionSeconds });
      rooms.set(session, movableRoom);
      await movableRoom.load(typeof roomName === "string" ? roomName : roomName(session), saved);
      session.state = movableRoom.room;
    },
    save: (session, isMove) => roomOf(session).save(isMove),
    flush: ({ session }) => roomOf(session).flush(),
    missing: (session, /** @type {Kept} */ { sessionId }) => roomOf(session).drop(sessionId),
    unload: (session) => rooms.get(session)?.room?.disconnect(RECONNECT),
  };

  /** @type {Routes} */
  const routes = new Routes(transport.server, adapter, {
    request: (request, response) => matchMake(routes.of(request)?.session, request, response),
    upgrade(request, socket) {
      const resident = routes.of(request);
      const url = urlOf(request);
      // The gateway has let this client into one session, and there are others on this server.
      const isOwn = resident && url.pathname.endsWith(`/${resident.session.key}`);
      if (isOwn && (!isResumed(request) || (canResume && claimSeat(resident, request, url)))) return false;
      // A socket with no room in its path only measures the latency.
      if (url.pathname === "/") return false;
      refuseUpgrade(socket, isOwn ? "409 Conflict" : "404 Not Found");
      return true;
    },
  });

  transport.wss.prependListener("connection", (/** @type {WebSocket} */ socket, /** @type {IncomingMessage} */ request) => {
    const resident = routes.of(request);
    if (resident) follow(resident, socket, request);
  });
  return routes.sessions;
}

/**
 * The matchmaker would choose among the rooms of this one server, and make rooms that are no sessions. The
 * key has chosen already, so each way of joining becomes `joinById` of the session's own room.
 * @param {Session<Room> | undefined} session
 * @param {IncomingMessage} request
 * @param {ServerResponse} response
 */
function matchMake(session, request, response) {
  const url = urlOf(request);
  const [root, method, wanted] = url.pathname.split("/").filter(Boolean);
  if (request.method !== "POST" || root !== "matchmake") return false;
  const isById = method === "joinById" || method === "reconnect";
  if (session && wanted === (isById ? session.key : session.state.roomName)) {
    request.url = `/matchmake/${isById ? method : "joinById"}/${session.key}${url.search}`;
    return false;
  }
  const error = session ? `the session in the URL is not the room "${wanted}"` : "the URL names no session";
  const headers = { "content-type": "application/json", "access-control-allow-origin": "*" };
  respond(response, { status: 404, headers, body: JSON.stringify({ code: 404, error }) });
  return true;
}

/**
 * Makes a resumed socket look like that of a client which is connecting again.
 * @param {Resident} resident
 * @param {IncomingMessage} request
 * @param {URL} url
 */
function claimSeat(resident, request, url) {
  const token = roomOf(resident.session).tokenOf(resident.kept(connectionId(request))?.sessionId);
  if (!token) return false;
  url.searchParams.set("reconnectionToken", token);
  url.searchParams.set("skipHandshake", "1");
  request.url = url.pathname + url.search;
  return true;
}

/**
 * @param {Resident} resident
 * @param {WebSocket} socket
 * @param {IncomingMessage} request
 */
function follow(resident, socket, request) {
  const link = linkSocket(resident, socket, request, RECONNECT);
  const { room, resuming } = roomOf(resident.session);
  const query = urlOf(request).searchParams;
  const sessionId = query.get("sessionId") ?? "";
  const client = () => {
    const seated = room.clients.get(sessionId);
    return seated?.ref === socket ? seated : undefined;
  };
  link.describe = () => client() && { sessionId, unsent: (client()._enqueuedMessages ?? []).map(toBase64) };
  // Inputs are sent as differences from the last, which a client begins afresh only when it connects. A
  // view is made of objects, which only the room can choose again.
  link.canResume = () => !room._inputController && (!client().view || Boolean(room.onResume));
  // A socket that only measures the latency has no seat to wait for.
  if (!sessionId) return;

  // The first message ends the joining: it is a welcome or an error.
  const joined = deferred();
  const { send } = socket;
  socket.send = (/** @type {any} */ message, /** @type {any[]} */ ...rest) => {
    socket.send = send;
    joined.resolve(message[0] === Protocol.JOIN_ROOM);
    if (!isResumed(request)) Reflect.apply(send, socket, [message, ...rest]);
  };
  socket.once("close", () => joined.resolve(false));
  link.track(joined.promise);
  if (!isResumed(request)) return;

  void resident.resume(link, async (/** @type {Kept} */ { unsent }) => {
    resuming.add(sessionId);
    const isSeated = await joined.promise;
    resuming.delete(sessionId);
    if (!isSeated) return false;
    // The client has not heard the welcome, with its new token, and so will not acknowledge it.
    client().reconnectionToken = query.get("reconnectionToken");
    link.inject(Buffer.of(Protocol.JOIN_ROOM));
    for (const message of unsent) socket.send(fromBase64(message));
    return true;
  });
}
