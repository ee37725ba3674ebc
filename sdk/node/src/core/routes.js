// The routes that the host calls, put in front of whatever else an HTTP server does.

import { randomUUID } from "node:crypto";
import { buffer } from "node:stream/consumers";
import { warn } from "./log.js";
import { Resident } from "./resident.js";

/** @import { IncomingMessage, Server, ServerResponse } from "node:http" */
/** @import { Duplex } from "node:stream" */
/** @import { Session } from "./session.js" */

/**
 * An adapter sees clients' requests before the server does. It returns true if it has dealt with one.
 * @typedef {object} Interceptors
 * @property {(request: IncomingMessage, response: ServerResponse) => boolean} [request]
 * @property {(request: IncomingMessage, socket: Duplex, head: Buffer) => boolean} [upgrade]
 */

/**
 * The sessions that are on this server.
 * @template [State=any]
 * @typedef {object} Sessions
 * @property {(request: {headers: import("node:http").IncomingHttpHeaders | Headers}) => Session<State> | undefined} of
 *   The session that a request is for. A probe, for one, is for none.
 * @property {(key: string) => Session<State> | undefined} get
 * @property {() => Session<State>[]} all
 */

/** @typedef {{status: number, headers?: Record<string, string>, body?: Uint8Array | string}} Answer */

/** @type {WeakSet<Server>} */
const attached = new WeakSet();

/**
 * @param {{headers: import("node:http").IncomingHttpHeaders | Headers}} request
 * @param {string} name
 */
export function header({ headers }, name) {
  const value = headers instanceof Headers ? headers.get(name) : headers[name];
  return typeof value === "string" ? value : undefined;
}

/** @param {IncomingMessage} request */
export function isResumed(request) {
  return header(request, "sojourn-resumed") === "true";
}

/**
 * A host of release 0.2 gives no id to a socket that came by no gateway.
 * @param {IncomingMessage} request
 */
export function connectionId(request) {
  return header(request, "sojourn-connection") ?? randomUUID();
}

/** @param {IncomingMessage} request */
export function urlOf(request) {
  return new URL(`http://server${request.url?.startsWith("/") ? request.url : "/"}`);
}

/**
 * @param {Duplex} socket
 * @param {string} status
 */
export function refuseUpgrade(socket, status) {
  socket.on("error", () => {});
  socket.end(`HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`, () => socket.destroy());
}

/**
 * @param {ServerResponse} response
 * @param {Answer} answer
 */
export function respond(response, { status, headers, body = "" }) {
  response.writeHead(status, { ...headers, "content-length": Buffer.byteLength(body) }).end(body);
}

export class Routes {
  /** @type {Map<string, Resident>} */
  #byName = new Map();
  /** @type {Map<string, Resident>} */
  #byKey = new Map();
  #adapter;

  /** @type {Sessions} */
  sessions = {
    of: (request) => this.of(request)?.session,
    get: (key) => this.get(key)?.session,
    all: () => Array.from(this.#byName.values(), (resident) => resident.session),
  };

  /**
   * @param {Server} server
   * @param {import("./resident.js").Adapter} adapter
   * @param {Interceptors} [interceptors]
   */
  constructor(server, adapter, interceptors = {}) {
    const path = process.env.SOJOURN_STATE_PATH;
    if (!path) throw new Error("SOJOURN_STATE_PATH is not set. Run this under `sojourn dev` or `sojourn host`");
    if (typeof server?.listen !== "function" || typeof server.closeAllConnections !== "function") {
      throw new TypeError("movable() needs a server of node:http. With Express, that is what app.listen() returns");
    }
    if (attached.has(server)) throw new Error("movable() has been called for this server already");
    attached.add(server);
    this.#adapter = adapter;

    // Frameworks add, reorder and replace listeners as they please, so a listener could not be sure to be first.
    const emit = /** @type {(event: string, ...details: any[]) => boolean} */ (server.emit.bind(server));
    server.emit = (/** @type {string} */ event, /** @type {any[]} */ ...details) => {
      if (event !== "request" && event !== "upgrade") return emit(event, ...details);
      const [request, other, head] = details;
      if (event === "request" && request.url.startsWith(`${path}/`)) {
        void this.#serve(request.url.slice(path.length + 1), request, other);
        return true;
      }
      // A server that has only sockets would leave the host's check, and any probe, waiting for ever.
      if (event === "request" && (isHealthCheck(request) || server.listenerCount("request") === 0)) {
        respond(other, { status: header(request, "sojourn-session") ? 404 : 200 });
        return true;
      }
      this.#admit(request, () => interceptors[event]?.(request, other, head) || emit(event, ...details));
      return true;
    };
  }

  /** @param {Parameters<typeof header>[0]} request */
  of(request) {
    return this.#byName.get(header(request, "sojourn-session") ?? "");
  }

  /** @param {string} key */
  get(key) {
    return this.#byKey.get(key);
  }

  /**
   * Holds a client's request until the resumed sockets can hear what comes of it.
   * @param {IncomingMessage} request
   * @param {() => void} pass
   */
  #admit(request, pass) {
    const resident = this.of(request);
    if (resident) noteFence(resident.session, request);
    if (resident?.phase !== "arriving" || isResumed(request)) return pass();
    const ignore = () => {};
    request.socket.on("error", ignore);
    void resident.start().then(() => {
      request.socket.off("error", ignore);
      pass();
    });
  }

  /**
   * @param {string} name
   * @param {IncomingMessage} request
   * @param {ServerResponse} response
   */
  async #serve(name, request, response) {
    const abandoned = new AbortController();
    response.on("close", () => response.writableFinished || abandoned.abort());
    try {
      respond(response, await this.#answer(name, request, abandoned.signal));
    } catch (error) {
      if (abandoned.signal.aborted) return;
      warn(`the host's ${request.method} for ${name} failed:`, error);
      respond(response, { status: 500, body: error instanceof Error ? error.message : String(error) });
    }
  }

  /**
   * @param {string} name
   * @param {IncomingMessage} request
   * @param {AbortSignal} abandoned
   * @returns {Promise<Answer>}
   */
  async #answer(name, request, abandoned) {
    if (request.method === "PUT") return this.#put(name, request, abandoned);
    const resident = this.#byName.get(name);
    if (request.method === "DELETE") {
      // The host also deletes after a PUT that failed.
      if (resident) await this.#remove(resident);
      return { status: 200 };
    }
    if (!resident) return { status: 404, body: "this server does not have that session" };
    noteFence(resident.session, request);
    if (request.method === "POST") {
      await resident.start();
      return { status: 200 };
    }
    if (request.method !== "GET") return { status: 405, headers: { allow: "GET, PUT, POST, DELETE" } };
    if (!header(request, "sojourn-freezing")) return { status: 200, body: await resident.save(false) };
    return { status: 200, headers: { "sojourn-paused": "true" }, body: await resident.freeze(abandoned) };
  }

  /**
   * @param {string} name
   * @param {IncomingMessage} request
   * @param {AbortSignal} abandoned
   * @returns {Promise<Answer>}
   */
  async #put(name, request, abandoned) {
    const body = await buffer(request);
    const key = decodeURIComponent(header(request, "sojourn-key") ?? name);
    const former = this.#byName.get(name);
    if (former) await this.#remove(former);
    if (this.#byKey.has(key)) return { status: 409, body: "another session on this server has the same key" };

    const parameters = Object.fromEntries(new URLSearchParams(header(request, "sojourn-parameters")));
    const resident = new Resident({ name, key, parameters }, this.#adapter);
    noteFence(resident.session, request);
    try {
      await resident.load(body);
      abandoned.throwIfAborted();
    } catch (error) {
      await resident.remove().catch(() => {});
      throw error;
    }
    this.#byName.set(name, resident);
    this.#byKey.set(key, resident);
    const { sockets, closeCode } = this.#adapter;
    const code = closeCode === undefined ? undefined : { "sojourn-close-code": String(closeCode) };
    return { status: 200, headers: { "sojourn-paused": "true", "sojourn-sockets": sockets, ...code } };
  }

  /** @param {Resident} resident */
  async #remove(resident) {
    try {
      await resident.remove();
    } finally {
      this.#byName.delete(resident.session.name);
      this.#byKey.delete(resident.session.key);
    }
  }
}

/** @param {IncomingMessage} request */
function isHealthCheck(request) {
  return request.url === "/sojourn-health" && !header(request, "sojourn-session");
}

/**
 * @param {Session} session
 * @param {IncomingMessage} request
 */
function noteFence(session, request) {
  const fence = header(request, "sojourn-fence") ?? "";
  if (/^\d+$/.test(fence) && BigInt(fence) > session.fence) session.fence = BigInt(fence);
}
