// One Colyseus room as a session: its clock, its seats and its clients.
//
// Each client of the last server has a seat here as if it had dropped. A resumed socket takes that seat
// with no hook called, and after a crash the client takes it by Colyseus's own reconnection.

import { CloseCode, matchMaker } from "@colyseus/core";
import { warn } from "../core/log.js";
import { readState, writeState } from "./colyseus-state.js";

/** @import { Resident } from "../core/resident.js" */

/**
 * @typedef {object} Seat
 * @property {string} sessionId
 * @property {string} reconnectionToken
 * @property {unknown} auth
 * @property {unknown} userData
 * @property {number | null} [until] When its time to come back ends, if it had dropped. Null is never.
 */

export class MovableRoom {
  /** Clients that are taking their seats on a resumed socket, by their ids. @type {Set<string>} */
  resuming = new Set();
  /** @type {any} */
  room;
  #resident;
  #isKnown;
  #seconds;
  /** Those that may come back, by their ids. @type {Map<string, Seat>} */
  #absent = new Map();
  /** Clients whose `view`, and whatever else is not JSON, this server has never had. @type {Set<string>} */
  #fromLastServer = new Set();
  /** The room's own method, which works while the session stands still too. */
  #broadcastPatch = () => {};

  /**
   * @param {Resident} resident
   * @param {{isKnown: boolean, reconnectionSeconds: number}} options
   */
  constructor(resident, { isKnown, reconnectionSeconds }) {
    this.#resident = resident;
    this.#isKnown = isKnown;
    this.#seconds = reconnectionSeconds;
  }

  /**
   * @param {string} roomName
   * @param {Buffer | undefined} saved
   */
  async load(roomName, saved) {
    const { key, parameters } = this.#resident.session;
    const listing = await this.#create(roomName, key, parameters);
    const { room } = this;
    if (room.roomId !== key) throw new Error("the room's id is the session's key, so onCreate must not set roomId");
    // The session outlives its clients. It ends by its idle timeout, or when the room disconnects.
    room.autoDispose = false;
    this.#wrapHooks();
    if (!saved) return;

    const { state, cache, elapsedTime, seats, reserved, isLocked, metadata } = JSON.parse(saved.toString());
    if (state) readState(room.state, state, this.#isKnown);
    room.clock.elapsedTime = elapsedTime;
    if (metadata) await room.setMetadata(metadata);
    for (const [sessionId, [options, auth]] of this.#isKnown ? reserved : []) await room._reserveSeat(sessionId, options, auth);
    for (const seat of seats) this.#hold(seat);
    await matchMaker.driver.update(listing, { $inc: { clients: seats.length } });
    if (isLocked) await room.lock();
    await room.onRestoreRoom?.(cache);
    // With no client yet, this only forgets that the state was built, which would else be sent as changes.
    this.#broadcastPatch();
  }

  /** @param {boolean} isMove */
  save(isMove) {
    const { room } = this;
    const present = Array.from(room.clients, seatOf);
    const absent = Array.from(this.#absent.values()).filter(({ sessionId }) => !room.clients.get(sessionId));
    // The matchmaker has promised these, and their sockets are still to come.
    const reserved = Object.entries(this.#isKnown ? room._reservedSeats : {}).filter(([, seat]) => !seat[2] && !seat[3]);
    return JSON.stringify({
      state: room.state && writeState(room.state, isMove),
      cache: room.onCacheRoom?.(),
      // To the second in a save, where any difference costs a write.
      elapsedTime: isMove ? room.clock.elapsedTime : Math.ceil(room.clock.elapsedTime / 1000) * 1000,
      seats: [...present, ...absent],
      reserved,
      isLocked: room.locked && !room.hasReachedMaxClients(),
      metadata: room.metadata,
    });
  }

  flush() {
    this.#broadcastPatch();
  }

  /** @param {string} sessionId */
  tokenOf(sessionId) {
    return this.#absent.get(sessionId)?.reconnectionToken;
  }

  /**
   * A client did not follow the room, so for the room it has dropped.
   * @param {string} sessionId
   */
  async drop(sessionId) {
    const seat = this.#absent.get(sessionId);
    if (seat) await this.room.onDrop?.(standIn(seat), CloseCode.MAY_TRY_RECONNECT);
  }

  /**
   * Makes the room, and gets hold of it before `onCreate` sets its timers and handlers.
   * @param {string} roomName
   * @param {string} roomId
   * @param {object} options
   */
  #create(roomName, roomId, options) {
    const handler = matchMaker.getHandler(roomName);
    const { klass } = handler;
    handler.klass = new Proxy(klass, { construct: () => this.#adopt(new klass()) });
    try {
      // This makes the instance before it first waits.
      return matchMaker.handleCreateRoom(roomName, options, undefined, roomId);
    } finally {
      handler.klass = klass;
    }
  }

  /** @param {any} room */
  #adopt(room) {
    this.room = room;
    const resident = this.#resident;
    const whileRunning = (/** @type {Function | undefined} */ step) =>
      step && ((/** @type {unknown[]} */ ...values) => resident.phase === "running" && step(...values));

    this.#broadcastPatch = room.broadcastPatch.bind(room);
    room.broadcastPatch = whileRunning(this.#broadcastPatch);
    wrap(room, "setTimestep", (set, step, ...rest) => set(whileRunning(step), ...rest));
    wrap(room, "setFixedTimestep", (set, step, ...rest) => set(whileRunning(step), ...rest));
    wrap(room.clock, "tick", (tick, ...values) => {
      if (resident.phase === "running") return tick(...values);
      // The time of a move is not the room's.
      room.clock.currentTime = room.clock.now();
      room.clock.deltaTime = 0;
    });
    wrap(room, "onMessage", (on, ...values) => {
      const handler = values.pop();
      return on(...values, (/** @type {unknown[]} */ ...message) => this.#track(handler(...message)));
    });
    wrap(room, "allowReconnection", (allow, client, seconds) => {
      const reconnection = allow(client, seconds);
      const until = typeof seconds === "number" ? Date.now() + seconds * 1000 : null;
      if (!this.#absent.has(client.sessionId)) this.#note({ ...seatOf(client), until }, reconnection);
      return reconnection;
    });
    wrap(room, "disconnect", (disconnect, ...values) => {
      if (!resident.session.isGone) void resident.session.finish();
      return disconnect(...values);
    });
    return room;
  }

  /** Keeps a move from the room's hooks. */
  #wrapHooks() {
    const { room } = this;
    const { session } = this.#resident;
    for (const hook of ["onDrop", "onLeave"]) {
      if (room[hook]) wrap(room, hook, (call, ...values) => (session.isGone ? undefined : call(...values)));
    }
    const onReconnect = room.onReconnect?.bind(room);
    room.onReconnect = async (/** @type {any} */ client) => {
      if (this.#fromLastServer.delete(client.sessionId)) await room.onResume?.(client);
      if (!this.resuming.has(client.sessionId)) await onReconnect?.(client);
    };
  }

  /** @param {Seat} seat */
  #hold(seat) {
    // Noted first, so that a seat whose client never dropped does not get a deadline that moves along.
    this.#absent.set(seat.sessionId, seat);
    this.#fromLastServer.add(seat.sessionId);
    const client = standIn(seat);
    const reconnection = this.room.allowReconnection(client, this.#secondsLeft(seat));
    this.#note(seat, reconnection);
    const leave = async () => {
      this.#fromLastServer.delete(seat.sessionId);
      if (this.#resident.session.isGone) return;
      await this.room.onLeave?.(client, CloseCode.FAILED_TO_RECONNECT);
      await matchMaker.driver.update(await matchMaker.getRoomById(this.room.roomId), { $inc: { clients: -1 } });
    };
    reconnection.then(undefined, () => leave().catch((error) => warn("onLeave failed:", error)));
  }

  /** @param {Seat} seat */
  #secondsLeft({ until }) {
    if (!this.#isKnown) return 0;
    if (until === null) return "manual";
    return until === undefined ? this.#seconds : Math.max(0, until - Date.now()) / 1000;
  }

  /**
   * @param {Seat} seat
   * @param {PromiseLike<unknown>} reconnection
   */
  #note(seat, reconnection) {
    this.#absent.set(seat.sessionId, seat);
    const forget = () => this.#absent.delete(seat.sessionId);
    reconnection.then(forget, forget);
  }

  /** @param {any} result */
  #track(result) {
    // Tracking handles a rejection. The derived promise leaves it as unhandled as it was.
    return result instanceof Promise ? this.#resident.session.track(result).then((value) => value) : result;
  }
}

/**
 * @param {any} client
 * @returns {Seat}
 */
function seatOf({ sessionId, reconnectionToken, auth, userData }) {
  return { sessionId, reconnectionToken, auth, userData };
}

/**
 * What the room's hooks are given for a client that has no socket here.
 * @param {Seat} seat
 */
function standIn(seat) {
  return { ...seatOf(seat), send() {}, leave() {} };
}

/**
 * Replaces a method of one object. `wrapper` is given the former method, and then the arguments.
 * @param {any} object
 * @param {string} method
 * @param {(former: (...values: any[]) => any, ...values: any[]) => unknown} wrapper
 */
function wrap(object, method, wrapper) {
  const former = object[method]?.bind(object);
  if (former) object[method] = (/** @type {unknown[]} */ ...values) => wrapper(former, ...values);
}
