// For the stock Yjs server, @y/websocket-server. A session is the document that has its key as a name.

import { docs, getYDoc, setupWSConnection } from "@y/websocket-server/utils";
import { removeAwarenessStates } from "y-protocols/awareness";
import { applyUpdate, encodeStateAsUpdate } from "yjs";
import { isResumed, Routes } from "../core/routes.js";
import { onSocket } from "../core/sockets.js";
import { loadAwareness, saveAwareness } from "./awareness.js";

/**
 * Serves Yjs on `sockets`. It calls `setupWSConnection`, so do not call that yourself.
 * @param {import("node:http").Server} server
 * @param {import("ws").WebSocketServer} sockets
 * @returns {import("../core/routes.js").Sessions<import("yjs").Doc>}
 */
export function movable(server, sockets) {
  // With a persistence layer, the stock server replaces a document whenever its last client has left.
  const documentOf = (/** @type {import("../core/session.js").Session} */ session) =>
    (session.state = getYDoc(session.key));

  const routes = new Routes(server, {
    sockets: "resume",
    async load({ session }, saved, awareness) {
      const document = documentOf(session);
      if (saved) applyUpdate(document, saved);
      await document.whenInitialized;
      loadAwareness(document.awareness, awareness);
    },
    save: (session) => encodeStateAsUpdate(documentOf(session)),
    // A cursor is not worth a save, and after a crash each client announces itself again.
    notes: (session, isMove) => (isMove ? saveAwareness(documentOf(session).awareness) : undefined),
    missing: (session, clients) => removeAwarenessStates(documentOf(session).awareness, clients, null),
    unload({ key }) {
      docs.get(key)?.destroy();
      docs.delete(key);
    },
  });

  onSocket(sockets, routes, (resident, link, socket, request) => {
    const document = documentOf(resident.session);
    setupWSConnection(socket, request, { docName: resident.session.key });
    // The clients whose presence ends with this socket.
    const clients = document.conns.get(socket) ?? new Set();
    link.describe = (isMove) => (isMove && clients.size > 0 ? Array.from(clients) : undefined);
    // Yjs needs nothing else of a connection, so one with no notes is as good as resumed.
    if (!isResumed(request) || !resident.kept(link.id)) return;
    void resident.resume(link, (/** @type {number[]} */ kept) => {
      for (const client of kept) clients.add(client);
      return true;
    });
  });
  return routes.sessions;
}
