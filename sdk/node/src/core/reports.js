import { warn } from "./log.js";

const TIMEOUT_MS = 5000;
/** A timer that fires often makes no more than one report in this time. */
const CHANGES_MS = 500;

/**
 * What stays true until it is said otherwise, and so has to be said again to each host.
 * @typedef {object} Standing
 * @property {number} [load]
 * @property {boolean} [busy]
 * @property {true} [finished]
 */

/** What one session tells its host. */
export class Reports {
  #name;
  /** @type {Standing | undefined} */
  standing;
  #isRunning = false;
  /** @type {Record<string, unknown>[]} */
  #waiting = [];
  #sent = Promise.resolve();
  /** @type {NodeJS.Timeout | undefined} */
  #change;

  /**
   * @param {string} name
   * @param {Standing | undefined} standing
   */
  constructor(name, standing) {
    this.#name = name;
    this.standing = standing;
  }

  /** @param {Standing} fields */
  set(fields) {
    this.standing = { ...this.standing, ...fields };
    return this.#isRunning ? this.#post(fields) : Promise.resolve();
  }

  /** @param {Record<string, unknown>} report */
  send(report) {
    if (this.#isRunning) return this.#post(report);
    this.#waiting.push(report);
    return Promise.resolve();
  }

  noteChange() {
    if (this.#change) return;
    this.#change = setTimeout(() => {
      this.#change = undefined;
      void this.send({ changed: true });
    }, CHANGES_MS).unref();
  }

  /** A host takes reports only while the session is running on it. */
  start() {
    this.#isRunning = true;
    for (const report of this.#waiting.splice(0)) void this.#post(report);
    if (this.standing) void this.#post(this.standing);
  }

  stop() {
    this.#isRunning = false;
  }

  /**
   * Sends reports one after another, so that an old one cannot overtake a new one.
   * @param {object} report
   */
  #post(report) {
    const post = async () => {
      const answer = await fetch(`${process.env.SOJOURN_REPORT_URL}/${this.#name}`, {
        method: "POST",
        body: JSON.stringify(report),
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      const text = await answer.text();
      // These two mean that the session is leaving. What is standing goes along, and is said again.
      if (!answer.ok && answer.status !== 404 && answer.status !== 409) throw new Error(text.trim());
    };
    this.#sent = this.#sent.then(post).catch((error) => warn(`a report on ${this.#name} failed:`, error));
    return this.#sent;
  }
}
