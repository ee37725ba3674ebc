// The life of a session on one server:
//
//   arriving ──start──▶ running ──freeze──▶ freezing ──▶ frozen ──remove──▶ gone
//                          ▲                                │
//                          └──── start, if the move fails ──┘

import { pack, unpack } from "./format.js";
import { Link } from "./link.js";
import { warn } from "./log.js";
import { Reports } from "./reports.js";
import { Session } from "./session.js";
import { Timers } from "./timers.js";
import { Work } from "./work.js";

/** The session waits this long for one connection to be set up again. */
const RESUME_MS = 5000;

/**
 * What differs from one framework to the next.
 * @typedef {object} Adapter
 * @property {"resume" | "reconnect"} sockets
 * @property {number} [closeCode] The code after which its clients connect again.
 * @property {(resident: Resident, state: Buffer | undefined, notes: any) => unknown} load Sets `session.state`.
 * @property {(session: Session, isMove: boolean) => string | Uint8Array | Promise<string | Uint8Array>} save
 * @property {(session: Session, isMove: boolean) => unknown} [notes] For `load`, beside the state.
 * @property {(resident: Resident) => unknown} [flush] Sends what the framework is holding back.
 * @property {(session: Session, kept: any) => unknown} [missing] A connection has not come back.
 * @property {(session: Session) => unknown} [unload]
 */

export class Resident {
  /** @type {"arriving" | "running" | "freezing" | "frozen" | "gone"} */
  phase = "arriving";
  /** Until it has, nothing has happened here that a resumed client needs to hear of. */
  hasStarted = false;
  /** @type {Set<Link>} */
  links = new Set();
  work = new Work();
  session;
  #adapter;
  #timers = new Timers();
  #reports;
  /**
   * The connections that came with the state, until they are back or given up.
   * @type {Map<string, import("./format.js").Entry>}
   */
  #awaited = new Map();
  /** @type {Set<Promise<unknown>>} */
  #resuming = new Set();
  /** @type {Promise<void> | undefined} */
  #starting;

  /**
   * @param {{name: string, key: string, parameters: Record<string, string>}} identity
   * @param {Adapter} adapter
   */
  constructor(identity, adapter) {
    this.#adapter = adapter;
    this.#reports = new Reports(identity.name, undefined);
    this.session = new Session(identity, { timers: this.#timers, work: this.work, reports: this.#reports });
  }

  /** @param {Buffer} body */
  async load(body) {
    const { state, notes } = unpack(body);
    this.#awaited = new Map(Object.entries(notes.connections ?? {}));
    this.#reports.standing = notes.reports;
    await this.#adapter.load(this, state, notes.adapter);
  }

  /**
   * Takes a connection into the session.
   * @param {string} id
   * @param {import("./link.js").Wire} wire
   */
  link(id, wire) {
    const link = new Link(id, wire, {
      work: this.work,
      takesInput: () => this.phase === "running" || (this.phase === "freezing" && this.hasStarted),
      // The host passes a message on only while the session is open, so this is as good as its POST.
      onMessage: () => {
        if (this.phase === "arriving" || this.phase === "frozen") void this.start();
      },
      onClosed: (closed) => this.links.delete(closed),
    });
    this.links.add(link);
    return link;
  }

  /**
   * What the last server noted of a connection, if that can be resumed.
   * @param {string} id
   */
  kept(id) {
    const entry = this.#awaited.get(id);
    return entry?.canResume ? entry.kept : undefined;
  }

  /**
   * Sets a connection up again. If `restore` cannot, or is too slow, the connection is declined: it is
   * closed, and counts as missing. The session does not start until that is known.
   * @param {Link} link
   * @param {(kept: any) => boolean | Promise<boolean>} restore
   */
  resume(link, restore) {
    const kept = this.kept(link.id);
    /** @type {NodeJS.Timeout | undefined} */
    let timer;
    const late = new Promise((resolve) => (timer = setTimeout(resolve, RESUME_MS, false)));
    const attempt = async () => kept !== undefined && restore(kept);
    const outcome = Promise.race([attempt(), late])
      .catch((error) => warn(`connection ${link.id} of ${this.session.name} was not resumed:`, error))
      .then((isBack) => {
        clearTimeout(timer);
        this.#resuming.delete(outcome);
        if (isBack) this.#awaited.delete(link.id);
        else link.close();
        return Boolean(isBack);
      });
    this.#resuming.add(outcome);
    this.work.add(outcome, link);
    return outcome;
  }

  start() {
    const start = async () => {
      do await Promise.all(this.#resuming);
      while (this.#resuming.size > 0);
      this.#starting = undefined;
      if (this.phase === "gone" || this.phase === "running") return;
      this.hasStarted = true;
      // The host may have begun the next move meanwhile, which is waiting for this.
      if (this.phase !== "freezing") this.#run();
      this.#giveUpAwaited();
      for (const link of this.links) link.pump();
    };
    if (this.phase === "freezing") this.phase = "frozen";
    if (!this.#starting) {
      this.#starting = start();
      this.work.add(this.#starting);
    }
    return this.#starting;
  }

  /**
   * Brings the session to rest, and gives its state for a move.
   * @param {AbortSignal} abandoned The host has stopped waiting, and so will not start the session again.
   */
  async freeze(abandoned) {
    const before = this.phase;
    const wasOpen = before === "running" || before === "freezing" || this.#starting !== undefined;
    const undo = () => {
      if (wasOpen) void this.start();
      else if (this.phase !== "gone") this.phase = before;
    };
    if (before === "gone") throw new Error("the session is gone");
    if (before === "frozen" && !wasOpen) return this.save(true);
    this.phase = "freezing";
    this.#timers.stop();
    this.#reports.stop();
    abandoned.addEventListener("abort", undo);
    try {
      if (!(await this.work.settle())) {
        warn(`${this.session.name} is moving although a handler has not ended. Its connection will be closed`);
      }
      await this.#adapter.flush?.(this);
      abandoned.throwIfAborted();
      if (this.phase !== "freezing") throw new Error("the move was called off");
      this.phase = "frozen";
      return await this.save(true);
    } catch (error) {
      if (!abandoned.aborted) undo();
      throw error;
    }
  }

  /** @param {boolean} isMove */
  async save(isMove) {
    const connections = new Map(this.#awaited);
    const unfinished = this.work.owners();
    for (const link of this.links) {
      const kept = link.describe(isMove);
      if (kept === undefined || connections.has(link.id)) continue;
      connections.set(link.id, { kept, canResume: isMove && !unfinished.has(link) && link.canResume() });
    }
    const notes = {
      connections: connections.size > 0 ? Object.fromEntries(connections) : undefined,
      reports: this.#reports.standing,
      adapter: this.#adapter.notes?.(this.session, isMove),
    };
    return pack(await this.#adapter.save(this.session, isMove), notes);
  }

  async remove() {
    this.phase = "gone";
    this.session.isGone = true;
    this.#timers.stop();
    this.#reports.stop();
    for (const link of this.links) link.drop();
    await this.#adapter.unload?.(this.session);
  }

  #run() {
    this.phase = "running";
    this.#timers.start();
    this.#reports.start();
  }

  /** The host opens a session only once its sockets are back or given up, so no more will come. */
  #giveUpAwaited() {
    const entries = Array.from(this.#awaited.values());
    this.#awaited.clear();
    for (const { kept } of entries) {
      const tell = async () => this.#adapter.missing?.(this.session, kept);
      this.work.add(tell().catch((error) => warn(`a handler of ${this.session.name} failed:`, error)));
    }
    if (entries.length > 0) this.#reports.noteChange();
  }
}
