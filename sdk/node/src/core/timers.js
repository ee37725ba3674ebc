/**
 * @typedef {object} Timer
 * @property {() => void} fire
 * @property {number | undefined} period
 * @property {number} remaining In milliseconds, as of `since`.
 * @property {number} since
 * @property {NodeJS.Timeout} [handle]
 */

/** Timers whose time passes only while they are running. They are made stopped. */
export class Timers {
  /** @type {Set<Timer>} */
  #all = new Set();
  #isRunning = false;

  /**
   * @param {number} delay
   * @param {number | undefined} period
   * @param {() => void} fire
   * @returns {() => void} Cancels the timer.
   */
  add(delay, period, fire) {
    if (!Number.isFinite(delay)) throw new TypeError(`a delay is a number of milliseconds, not ${delay}`);
    /** @type {Timer} */
    const timer = { fire, period, remaining: delay, since: 0 };
    this.#all.add(timer);
    if (this.#isRunning) this.#arm(timer);
    return () => {
      clearTimeout(timer.handle);
      this.#all.delete(timer);
    };
  }

  start() {
    if (this.#isRunning) return;
    this.#isRunning = true;
    for (const timer of this.#all) this.#arm(timer);
  }

  stop() {
    if (!this.#isRunning) return;
    this.#isRunning = false;
    for (const timer of this.#all) {
      clearTimeout(timer.handle);
      timer.remaining -= performance.now() - timer.since;
    }
  }

  /** @param {Timer} timer */
  #arm(timer) {
    timer.since = performance.now();
    timer.handle = setTimeout(() => this.#fire(timer), Math.max(0, timer.remaining));
  }

  /** @param {Timer} timer */
  #fire(timer) {
    if (timer.period === undefined) {
      this.#all.delete(timer);
    } else {
      timer.remaining = timer.period;
      this.#arm(timer);
    }
    timer.fire();
  }
}
