// For Hocuspocus. A socket is resumed by showing the server's hooks its last token again.

import { setTimeout as sleep } from "node:timers/promises";
import { WebSocketServer } from "ws";
import { removeAwarenessStates } from "y-protocols/awareness";
import { applyUpdate, encodeStateAsUpdate } from "yjs";
import { fromBase64, toBase64 } from "../core/format.js";
import { warn } from "../core/log.js";
import { isResumed, refuseUpgrade, Routes, urlOf } from "../core/routes.js";
import { linkSocket } from "../core/sockets.js";
import { isKnown } from "../core/versions.js";
import { deferred } from "../core/work.js";
import { loadAwareness, saveAwareness } from "./awareness.js";
import { AUTH, readHead, STATELESS } from "./hocuspocus-messages.js";

/** @import { IncomingMessage } from "node:http" */
/** @import { Connection, Document, Extension, Hocuspocus, Server } from "@hocuspocus/server" */
/** @import { Resident } from "../core/resident.js" */
/** @import { Session } from "../core/session.js" */

/** For the server's own `onStoreDocument`, when a session has gone. */
const UNLOAD_MS = 5000;

/**
 * A session's documents by name, each with what came for it until Hocuspocus has loaded it.
 * @typedef {Map<string, {update?: string, awareness?: string}>} Documents
 */

/**
 * What is noted of one document that a socket has open.
 * @typedef {{name: string, login: string, clients: number[]}} Kept
 */

/**
 * For each socket's request, what is to be told when it has been let into a document.
 * @type {WeakMap<Request, (connection: Connection) => void>}
 */
const listeners = new WeakMap();

/**
 * @param {Server} server
 * @param {{keyOf?: (documentName: string) => string}} [options] `keyOf` gives the key of the session that a
 *   document belongs to. By default that is the document's name.
 * @returns {import("../core/routes.js").Sessions<unknown>}
 */
export function movable(server, { keyOf = (name) => name } = {}) {
  const { hocuspocus } = server;
  if (!hocuspocus) throw new TypeError("movable() needs the Server of @hocuspocus/server, version 4");
  const sockets = new WebSocketServer({ ...server.configuration.websocketOptions, noServer: true });

  /** @type {import("../core/resident.js").Adapter} */
  const adapter = {
    sockets: isKnown("@hocuspocus/server", "4") ? "resume" : "reconnect",
    load({ session }, saved, awareness = {}) {
      const updates = Object.entries(saved ? JSON.parse(saved.toString()) : {});
      const presence = new Map(Object.entries(awareness));
      session.state = new Map(updates.map(([name, update]) => [name, { update, awareness: presence.get(name) }]));
      // The server's own code may have opened a document before its session came. No hook is called for that.
      for (const [name, document] of hocuspocus.documents) {
        if (keyOf(name) === session.key) fill(document, session.state);
      }
    },
    save: (session) => JSON.stringify(collect(session, "update", (document) => toBase64(encodeStateAsUpdate(document)))),
    notes: (session, isMove) =>
      isMove ? collect(session, "awareness", (document) => saveAwareness(document.awareness)) : undefined,
    flush({ session }) {
      // Versions that do not batch their output have no such method.
      for (const name of session.state.keys()) hocuspocus.documents.get(name)?.flush?.();
    },
    missing(session, /** @type {Kept[]} */ kept) {
      for (const { name, clients } of kept) {
        const document = hocuspocus.documents.get(name);
        if (document) removeAwarenessStates(document.awareness, clients, null);
        else delete session.state.get(name)?.awareness;
      }
    },
    unload: (session) => Promise.all(Array.from(session.state?.keys() ?? [], (name) => unload(hocuspocus, name))),
  };

  /**
   * @param {Session<Documents>} session
   * @param {"update" | "awareness"} part
   * @param {(document: Document) => string | undefined} read
   */
  function collect(session, part, read) {
    const entries = Array.from(session.state, ([name, arrived]) => {
      const document = hocuspocus.documents.get(name);
      return [name, document ? read(document) : arrived[part]];
    });
    return Object.fromEntries(entries);
  }

  // The server's own WebSocket layer gives no hold on a socket, so this takes its place.
  const routes = new Routes(server.httpServer, adapter, {
    upgrade(request, socket, head) {
      const accept = () => {
        const resident = routes.of(request);
        if (!resident) return refuseUpgrade(socket, "404 Not Found");
        sockets.handleUpgrade(request, socket, head, (opened) => connect(hocuspocus, resident, opened, request));
      };
      const refuse = (/** @type {unknown} */ error) => {
        // A hook that has answered by itself says so by throwing nothing.
        if (error) refuseUpgrade(socket, "403 Forbidden");
      };
      socket.on("error", () => {});
      hocuspocus.hooks("onUpgrade", { request, socket, head, instance: hocuspocus }).then(accept, refuse);
      return true;
    },
  });
  hocuspocus.configuration.extensions.unshift(extension(routes, keyOf));
  return routes.sessions;
}

/**
 * @param {Routes} routes
 * @param {(documentName: string) => string} keyOf
 * @returns {Extension}
 */
function extension(routes, keyOf) {
  /** @returns {Session<Documents> | undefined} */
  const ownerOf = (/** @type {string} */ name) => routes.get(keyOf(name))?.session;
  return {
    extensionName: "Sojourn",
    priority: Number.MAX_SAFE_INTEGER,
    async onConnect({ documentName, requestHeaders }) {
      // That document may be on another server, and the gateway has let this client into one session only.
      const session = routes.of({ headers: requestHeaders })?.session;
      if (!session || session !== ownerOf(documentName)) {
        throw new Error(`the document ${JSON.stringify(documentName)} is not of the session in the socket's URL`);
      }
    },
    async onLoadDocument({ documentName, document }) {
      const session = ownerOf(documentName);
      if (session) fill(document, session.state);
    },
    async connected({ request, connection }) {
      ownerOf(connection.document.name)?.state.set(connection.document.name, {});
      listeners.get(request)?.(connection);
    },
    async beforeUnloadDocument({ documentName }) {
      // Throwing keeps the document. Hocuspocus logs no error that lacks a message.
      if (ownerOf(documentName)?.isGone === false) throw new Error();
    },
  };
}

/**
 * Makes a document one of its session's, and gives it what came for it.
 * @param {Document} document
 * @param {Documents} documents
 */
function fill(document, documents) {
  const arrived = documents.get(document.name) ?? {};
  documents.set(document.name, arrived);
  if (arrived.update) applyUpdate(document, fromBase64(arrived.update));
  loadAwareness(document.awareness, arrived.awareness);
  // Left in its batch, the whole document would be sent to the first socket as a change.
  document.flush?.();
}

/**
 * @param {Hocuspocus} hocuspocus
 * @param {Resident} resident
 * @param {import("ws").WebSocket} socket
 * @param {IncomingMessage} incoming
 */
function connect(hocuspocus, resident, socket, incoming) {
  const link = linkSocket(resident, socket, incoming);
  const request = toRequest(incoming);
  /**
   * By the address that messages begin with: one socket can have several documents open.
   * @type {Map<string, {login: Uint8Array, connection?: Connection} & ReturnType<typeof deferred<boolean>>>}
   */
  const open = new Map();
  let isResuming = isResumed(incoming);

  listeners.set(request, (connection) => {
    const address = connection.messageAddress;
    const entry = open.get(address);
    if (!entry) return;
    entry.connection = connection;
    connection.onClose(() => open.delete(address));
    link.track(connection.waitForPendingMessages());
    // The server's own `connected` hooks come after this one, and what they say is a greeting too.
    setImmediate(entry.resolve, true);
  });

  const client = hocuspocus.handleConnection(
    {
      get readyState() {
        return socket.readyState;
      },
      close: (code, reason) => socket.close(code, reason),
      send(/** @type {any} */ message) {
        const { address, type, isDenial } = readHead(message);
        if (isDenial) {
          open.get(address)?.resolve(false);
          open.delete(address);
        }
        const isGreeting = type === AUTH ? isResuming : type === STATELESS && !resident.hasStarted;
        if (!isGreeting) socket.send(message);
      },
    },
    request,
  );

  const receive = (/** @type {Uint8Array} */ message) => {
    const { address, type } = readHead(message);
    const entry = open.get(address);
    if (type === AUTH && entry) {
      entry.login = message;
    } else if (type === AUTH) {
      const added = { login: message, ...deferred() };
      open.set(address, added);
      link.track(added.promise);
    }
    client.handleMessage(message);
    link.track(entry?.connection?.waitForPendingMessages());
    return open.get(address);
  };
  socket.on("message", (message) => receive(/** @type {Buffer} */ (message)));
  socket.on("close", (code, reason) => {
    for (const entry of open.values()) entry.resolve(false);
    client.handleClose({ code, reason: reason.toString() });
  });

  /** @returns {Kept[]} */
  const describe = () =>
    Array.from(open, ([address, { login, connection }]) => ({
      name: address.split("\0")[0],
      login: toBase64(login),
      clients: connection ? Array.from(connection.document.getClients(connection)) : [],
    }));
  link.describe = (isMove) => (isMove ? describe() : undefined);

  if (!isResuming) return;
  const reopen = async (/** @type {Kept} */ { login, clients }) => {
    const entry = receive(fromBase64(login));
    const connection = (await entry?.promise) && entry?.connection;
    if (!connection) return false;
    for (const id of clients) connection.document.getClients(connection).add(id);
    return true;
  };
  void resident.resume(link, async (/** @type {Kept[]} */ kept) => {
    const isBack = (await Promise.all(kept.map(reopen))).every(Boolean);
    isResuming = !isBack;
    return isBack;
  });
}

/** @param {IncomingMessage} incoming */
function toRequest(incoming) {
  const headers = new Headers();
  for (const [name, values = []] of Object.entries(incoming.headersDistinct)) {
    for (const value of values) headers.append(name, value);
  }
  return new Request(urlOf(incoming), { headers });
}

/**
 * Hocuspocus unloads a document only once its `onStoreDocument` has run.
 * @param {Hocuspocus} hocuspocus
 * @param {string} name
 */
async function unload(hocuspocus, name) {
  await hocuspocus.loadingDocuments.get(name)?.catch(() => {});
  const document = hocuspocus.documents.get(name);
  if (!document) return;
  void hocuspocus.debouncer.executeNow(`onStoreDocument-${name}`);
  for (const deadline = Date.now() + UNLOAD_MS; Date.now() < deadline; await sleep(5)) {
    await hocuspocus.unloadDocument(document);
    if (!hocuspocus.documents.has(name)) return;
  }
  // If it stayed, a session that came back would find it and not its own state.
  warn(`the document ${JSON.stringify(name)} is dropped while it is being stored or has a direct connection`);
  hocuspocus.documents.delete(name);
  document.destroy();
}
