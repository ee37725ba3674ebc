import { setImmediate as nextTurn } from "node:timers/promises";

/** If no task ends for this long, those that are left are taken to be stuck. */
const PATIENCE_MS = 5000;

/**
 * What a session has begun and not finished.
 *
 * This takes the place of counting up to `Sojourn-Messages`. The host asks for the state only after a
 * pong on each socket, so every message has been read by then, and is either handled or in here.
 * Unlike a count, that stays true when a socket breaks with messages unread.
 */
export class Work {
  /** @type {Set<{owner: object | undefined, isStuck: boolean}>} */
  #tasks = new Set();
  /** @type {Set<() => void>} */
  #watchers = new Set();
  #patience;

  constructor(patience = PATIENCE_MS) {
    this.#patience = patience;
  }

  /**
   * @param {PromiseLike<unknown>} promise
   * @param {object} [owner]
   */
  add(promise, owner) {
    const task = { owner, isStuck: false };
    const end = () => {
      this.#tasks.delete(task);
      for (const watcher of this.#watchers) watcher();
    };
    this.#tasks.add(task);
    promise.then(end, end);
  }

  /** The owners of the unfinished tasks. */
  owners() {
    return new Set(Array.from(this.#tasks, (task) => task.owner));
  }

  /** @returns {Promise<boolean>} False if some tasks were given up as stuck. */
  async settle() {
    for (;;) {
      // Frameworks hand messages on through `nextTick`, and one task may begin another.
      await nextTurn();
      if (!Array.from(this.#tasks).some((task) => !task.isStuck)) return true;
      if (!(await this.#progress())) {
        for (const task of this.#tasks) task.isStuck = true;
        return false;
      }
    }
  }

  /** @returns {Promise<boolean>} Whether a task ended in time. */
  #progress() {
    return new Promise((resolve) => {
      const end = (hasProgressed = true) => {
        clearTimeout(timer);
        this.#watchers.delete(end);
        resolve(hasProgressed);
      };
      const timer = setTimeout(end, this.#patience, false);
      this.#watchers.add(end);
    });
  }
}

/**
 * @param {any} value
 * @returns {value is PromiseLike<unknown>}
 */
export function isPromise(value) {
  return typeof value?.then === "function";
}

/**
 * `Promise.withResolvers`, which Node 20 lacks.
 * @template T
 * @returns {{promise: Promise<T>, resolve: (value: T) => void}}
 */
export function deferred() {
  /** @type {(value: T) => void} */
  let resolve;
  const promise = new Promise((given) => (resolve = given));
  return { promise, resolve: (value) => resolve(value) };
}
