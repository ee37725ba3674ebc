// For tldraw sync, through the interface that it has for servers which hibernate.

import { InMemorySyncStorage, TLSocketRoom, TLSyncErrorCloseEventCode } from "@tldraw/sync-core";
import { warn } from "../core/log.js";
import { isResumed, Routes, urlOf } from "../core/routes.js";
import { onSocket } from "../core/sockets.js";

/** @import { IncomingMessage, Server } from "node:http" */
/** @import { RoomSnapshot, SessionStateSnapshot } from "@tldraw/sync-core" */
/** @import { Session } from "../core/session.js" */

/** @typedef {TLSocketRoom<any, any>} Room */
/** @typedef {{isReadonly?: boolean, objectAccess?: "read" | "write", meta?: unknown}} Access */

/**
 * @typedef {object} Options
 * @property {(snapshot: RoomSnapshot | undefined, session: Session) => Room | Promise<Room>} [room]
 *   Makes the room, for a schema or hooks of your own. A new session has no snapshot.
 * @property {(request: IncomingMessage, session: Session<Room>) => Access | void | Promise<Access | void>} [authorize]
 *   Says what a socket may do, when it opens and after each move. Throw to refuse it.
 */

/**
 * What is noted of a socket. It has no snapshot until its client has said `connect`.
 * @typedef {{sessionId: string, snapshot: SessionStateSnapshot | null, chunks: string[]}} Kept
 */

/** A custom message makes tldraw send what it has batched. This one goes no further than the adapter. */
const FLUSH = "sojourn:flush";
const FLUSH_MESSAGE = JSON.stringify({ type: "custom", data: FLUSH });
const OPEN = 1;

/**
 * A tab keeps its id when it connects again, and then only its newest socket counts.
 * @type {WeakMap<Room, Map<string, import("ws").WebSocket>>}
 */
const newest = new WeakMap();

/**
 * @param {Server} server
 * @param {import("ws").WebSocketServer} sockets
 * @param {Options} [options]
 * @returns {import("../core/routes.js").Sessions<Room>}
 */
export function movable(server, sockets, { room: makeRoom = stockRoom, authorize } = {}) {
  const canResume = "handleSocketResume" in TLSocketRoom.prototype;
  if (!canResume) warn("sockets will close at each move: this version of tldraw has no handleSocketResume");

  const routes = new Routes(server, {
    sockets: canResume ? "resume" : "reconnect",
    async load({ session }, saved) {
      session.state = await makeRoom(saved && JSON.parse(saved.toString()), session);
    },
    save: ({ state }) => JSON.stringify(state.getCurrentSnapshot()),
    flush: ({ session }) => flush(session.state),
    missing: (session, kept) => removePresence(session.state, kept),
    unload: ({ state }) => state?.close(),
  });

  onSocket(sockets, routes, (resident, link, socket, request) => {
    /** @type {Room} */
    const room = resident.session.state;
    const sessionId = urlOf(request).searchParams.get("sessionId") ?? link.id;
    const tabs = newest.get(room) ?? new Map();
    newest.set(room, tabs);
    const isCurrent = () => tabs.get(sessionId) === socket;
    // With no `addEventListener`, tldraw leaves the listening to us, as it does for a resumed socket.
    const outlet = {
      readyState: OPEN,
      send: (/** @type {string} */ message) => message === FLUSH_MESSAGE || socket.send(message),
      close: (/** @type {number=} */ code, /** @type {string=} */ reason) => socket.close(code, reason),
    };

    /** The parts so far of a long message, which are numbered down to 0. @type {string[]} */
    let chunks = [];
    const receive = (/** @type {string} */ message) => {
      if (/^[1-9]/.test(message)) chunks.push(message);
      else chunks = [];
      room.handleSocketMessage(sessionId, message);
    };
    socket.on("message", (message) => isCurrent() && receive(message.toString()));
    socket.on("close", () => {
      outlet.readyState = socket.CLOSED;
      if (!isCurrent()) return;
      tabs.delete(sessionId);
      if (!resident.session.isGone) room.handleSocketClose(sessionId);
    });
    link.describe = (isMove) =>
      isMove && canResume && isCurrent() ? { sessionId, snapshot: snapshotOf(room, sessionId), chunks } : undefined;

    const enter = async (/** @type {Kept | undefined} */ kept) => {
      const { meta, ...access } = (await authorize?.(request, resident.session)) ?? {};
      const isReadonly = access.isReadonly ?? false;
      // A client learns what it may do only when it connects.
      const hasChanged = kept?.snapshot && kept.snapshot.isReadonly !== isReadonly;
      if (hasChanged || socket.readyState !== OPEN || resident.session.isGone) return false;
      tabs.get(sessionId)?.terminate();
      tabs.set(sessionId, socket);
      if (kept?.snapshot) room.handleSocketResume({ sessionId, socket: outlet, meta, snapshot: { ...kept.snapshot, ...access } });
      else room.handleSocketConnect({ sessionId, socket: outlet, meta, ...access });
      kept?.chunks.forEach(receive);
      return true;
    };
    if (isResumed(request)) void resident.resume(link, enter);
    else link.handle(() => enter(undefined), () => socket.close(TLSyncErrorCloseEventCode, "FORBIDDEN"));
  });
  return routes.sessions;
}

/** @param {RoomSnapshot | undefined} snapshot */
function stockRoom(snapshot) {
  return new TLSocketRoom({ storage: new InMemorySyncStorage({ snapshot }) });
}

/** @param {Room} room */
function flush(room) {
  // tldraw keeps the cursor of a tab that has closed for some seconds. No later server would remove it.
  for (const { sessionId } of room.getSessions()) {
    if (!newest.get(room)?.has(sessionId)) room.closeSession(sessionId);
  }
  for (const { sessionId, isConnected } of room.getSessions()) {
    if (isConnected) room.sendCustomMessage(sessionId, FLUSH);
  }
}

/**
 * tldraw's snapshot leaves out the selection and the chat message, which a client goes on to send
 * changes to. They are put back if this version lets them be read.
 * @param {Room} room
 * @param {string} sessionId
 */
function snapshotOf(room, sessionId) {
  const snapshot = room.getSessionSnapshot(sessionId);
  if (!snapshot?.presenceId) return snapshot;
  const whole = /** @type {any} */ (room).getPresenceRecords?.()[snapshot.presenceId];
  return { ...snapshot, presenceRecord: whole ?? snapshot.presenceRecord };
}

/**
 * Has tldraw tell the others that a tab has gone, by resuming it with no socket and closing it.
 * @param {Room} room
 * @param {Kept} kept
 */
function removePresence(room, { sessionId, snapshot }) {
  if (!snapshot || newest.get(room)?.has(sessionId)) return;
  const socket = { readyState: OPEN, send() {}, close() {} };
  room.handleSocketResume({ sessionId, socket, snapshot, meta: undefined });
  room.closeSession(sessionId);
}
