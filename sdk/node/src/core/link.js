import { warn } from "./log.js";
import { isPromise } from "./work.js";

/** With this many messages waiting for their turn, the socket is not read. */
const MAX_WAITING = 256;

/**
 * What a link needs of its session.
 * @typedef {object} Owner
 * @property {import("./work.js").Work} work
 * @property {() => boolean} takesInput
 * @property {() => void} onMessage
 * @property {(link: Link) => void} onClosed
 */

/**
 * @typedef {object} Wire
 * @property {import("node:events").EventEmitter & {pause?(): void, resume?(): void}} emitter
 * @property {string} messageEvent
 * @property {() => void} close Closes it so that its client connects again.
 */

/**
 * Stands between one connection and those who listen to it. They hear its messages and its close in
 * order, and only while the session is running: not before the other sockets are back, and not after
 * the state has been taken. That is why a move is never mistaken for a client that has left.
 */
export class Link {
  /**
   * What the next server needs to know of it. Nothing is noted if that is undefined.
   * @type {(isMove: boolean) => unknown}
   */
  describe = () => undefined;
  /** @type {() => boolean} */
  canResume = () => true;
  id;
  close;
  #owner;
  #emitter;
  #emit;
  #messageEvent;
  /** @type {(() => unknown)[]} */
  #waiting = [];
  #isBlocked = false;
  #isPaused = false;
  #hasEnded = false;

  /**
   * @param {string} id
   * @param {Wire} wire
   * @param {Owner} owner
   */
  constructor(id, { emitter, messageEvent, close }, owner) {
    this.id = id;
    this.close = close;
    this.#owner = owner;
    this.#emitter = emitter;
    this.#messageEvent = messageEvent;
    this.#emit = emitter.emit.bind(emitter);
    emitter.emit = (event, ...details) => {
      if (event === messageEvent) {
        owner.onMessage();
        this.enqueue(() => this.#emit(event, ...details));
      } else if (event === "close") {
        this.enqueue(() => this.#end(details));
      } else {
        return this.#emit(event, ...details);
      }
      return true;
    };
    // The close follows by itself, whereas an error that nobody listens for ends the process.
    emitter.on("error", () => {});
  }

  /**
   * Runs `task` in its turn among the messages.
   * @param {() => unknown} task
   */
  enqueue(task) {
    if (this.#hasEnded) return;
    this.#waiting.push(task);
    if (this.#waiting.length >= MAX_WAITING && !this.#isPaused) {
      this.#isPaused = true;
      this.#emitter.pause?.();
    }
    this.pump();
  }

  /**
   * Runs a handler of the user's now. The next message waits for it, and so does a move.
   * @param {() => unknown} handler
   * @param {(error: unknown) => void} [onFailure]
   */
  handle(handler, onFailure = (error) => warn(`a handler failed on connection ${this.id}:`, error)) {
    try {
      const result = handler();
      if (!isPromise(result)) return;
      this.#isBlocked = true;
      const unblock = () => {
        this.#isBlocked = false;
        this.pump();
      };
      this.track(Promise.resolve(result).catch(onFailure).then(unblock));
    } catch (error) {
      onFailure(error);
    }
  }

  /**
   * Has a move wait for `result`, if that is a promise.
   * @template T
   * @param {T} result
   * @returns {T}
   */
  track(result) {
    if (!isPromise(result)) return result;
    this.#owner.work.add(result, this);
    return result;
  }

  /**
   * Wraps a listener that a framework calls and does not wait for, so that a move does.
   * @param {(...values: any[]) => unknown} listener
   * @returns {(...values: any[]) => unknown}
   */
  tracking(listener) {
    const run = (/** @type {unknown} */ self, /** @type {any[]} */ values) => {
      const result = this.track(listener.apply(self, values));
      // Tracking handles a rejection. The derived promise leaves it as unhandled as it was.
      return isPromise(result) ? result.then((value) => value) : result;
    };
    /** @type {(this: unknown, ...values: any[]) => unknown} */
    const wrapper = function (...values) {
      return run(this, values);
    };
    // An EventEmitter removes a wrapper by this property.
    return Object.assign(wrapper, { listener });
  }

  /**
   * Has the listeners hear, at once, a message that the client has not sent.
   * @param {unknown} message
   */
  inject(message) {
    this.#emit(this.#messageEvent, message);
  }

  pump() {
    while (!this.#isBlocked && this.#owner.takesInput() && this.#waiting.length > 0) this.#waiting.shift()?.();
    if (this.#isPaused && this.#waiting.length === 0) {
      this.#isPaused = false;
      this.#emitter.resume?.();
    }
  }

  /** The session is gone. Its framework hears the close at once, so that it can tidy up. */
  drop() {
    this.close();
    this.#end([1001, Buffer.alloc(0)]);
    this.#emitter.resume?.();
  }

  /** @param {unknown[]} details */
  #end(details) {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#waiting = [];
    this.#owner.onClosed(this);
    this.#emit("close", ...details);
  }
}
