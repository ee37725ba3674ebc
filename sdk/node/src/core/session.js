import { warn } from "./log.js";
import { isPromise } from "./work.js";

/**
 * One room, call or document, for as long as it is on this server.
 * @template [State=any]
 */
export class Session {
  /** Your own id for it, such as the room in the URL. */
  key;
  /** The name of its Session in Kubernetes. */
  name;
  /**
   * Its `spec.parameters`.
   * @type {Record<string, string>}
   */
  parameters;
  /** Goes up with each new owner. Give it to your own database, to keep a former owner out. */
  fence = 0n;
  /** What `create` or `load` returned. */
  state = /** @type {State} */ (undefined);
  /** It has moved, gone to sleep or ended. Its clients have not necessarily left. */
  isGone = false;
  #parts;

  /**
   * @param {{name: string, key: string, parameters: Record<string, string>}} identity
   * @param {{
   *   timers: import("./timers.js").Timers,
   *   work: import("./work.js").Work,
   *   reports: import("./reports.js").Reports,
   * }} parts
   */
  constructor({ name, key, parameters }, parts) {
    this.name = name;
    this.key = key;
    this.parameters = parameters;
    this.#parts = parts;
  }

  /**
   * Like `setInterval`, but it stands still during a move and ends when the session is gone.
   * @param {number} milliseconds
   * @param {() => unknown} callback
   * @returns {() => void} Cancels it.
   */
  every(milliseconds, callback) {
    return this.#parts.timers.add(milliseconds, milliseconds, () => this.#run(callback));
  }

  /**
   * The same for `setTimeout`.
   * @param {number} milliseconds
   * @param {() => unknown} callback
   * @returns {() => void} Cancels it.
   */
  after(milliseconds, callback) {
    return this.#parts.timers.add(milliseconds, undefined, () => this.#run(callback));
  }

  /**
   * Has a move wait for `promise`.
   * @template {PromiseLike<unknown>} P
   * @param {P} promise
   * @returns {P}
   */
  track(promise) {
    this.#parts.work.add(promise);
    return promise;
  }

  /**
   * Says how much the session weighs, for a pool with `loadFrom: Reported`.
   * @param {number} load
   */
  setLoad(load) {
    if (!Number.isFinite(load) || load < 0) throw new RangeError(`a load is a number from 0 up, not ${load}`);
    return this.#parts.reports.set({ load });
  }

  /**
   * A busy session is not idle, even with no client.
   * @param {boolean} busy
   */
  setBusy(busy) {
    return this.#parts.reports.set({ busy: Boolean(busy) });
  }

  /** Asks for a save after a change that no request, message or timer of the session made. */
  changed() {
    return this.#parts.reports.send({ changed: true });
  }

  /** Ends the session for good. Its sockets close, and its Session and its saves are deleted. */
  finish() {
    return this.#parts.reports.set({ finished: true });
  }

  /**
   * Has the host close one socket, by its `Sojourn-Connection`, or else all of them.
   * @param {{connection?: string, code?: number, reason?: string}} [which]
   */
  disconnect({ connection, code = 1000, reason = "" } = {}) {
    return this.#parts.reports.send({ close: { connection, code, reason } });
  }

  /** @param {() => unknown} callback */
  #run(callback) {
    const run = async () => {
      try {
        const result = callback();
        if (isPromise(result)) await result;
      } catch (error) {
        warn(`a timer of ${this.name} failed:`, error);
      }
      this.#parts.reports.noteChange();
    };
    this.track(run());
  }
}
