// Plays the host's part towards a server in this process, one call at a time.

import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocket } from "ws";

process.env.SOJOURN_STATE_PATH = "/state";

export async function until(isSo) {
  for (const began = Date.now(); !isSo(); await sleep(5)) {
    if (Date.now() - began > 30_000) throw new Error(`gave up waiting until ${isSo}`);
  }
}

async function listen(test, server) {
  if (!server.listening) await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  return `127.0.0.1:${server.address().port}`;
}

/** The list to which the reports of every session are added. */
export async function reports(test) {
  const heard = [];
  const take = async (request, response) => {
    heard.push(JSON.parse(await text(request)));
    response.writeHead(204).end();
  };
  process.env.SOJOURN_REPORT_URL = `http://${await listen(test, createServer(take))}`;
  return heard;
}

/** The calls for the session `room-1`, whose key is `key`. */
export async function host(test, server, key = "team/é") {
  const address = await listen(test, server);
  const session = { "sojourn-session": "room-1", "sojourn-key": encodeURIComponent(key), "sojourn-fence": "7" };
  const call = (method, { headers, ...rest } = {}) =>
    fetch(`http://${address}/state/room-1`, { method, headers: { ...session, ...headers }, ...rest });
  const bytes = async (answer) => {
    if (!answer.ok) throw new Error(await answer.text());
    return Buffer.from(await answer.arrayBuffer());
  };
  const sockets = [];
  test.after(() => sockets.forEach((socket) => socket.terminate()));
  const barrier = (socket) => {
    if (socket.readyState !== WebSocket.OPEN) return undefined;
    socket.ping();
    return Promise.race([once(socket, "pong"), socket.closed]);
  };
  return {
    address,
    session,
    call,
    put: async (body) => bytes(await call("PUT", { body })),
    start: async () => bytes(await call("POST")),
    save: async () => bytes(await call("GET")),
    remove: async () => bytes(await call("DELETE")),
    /** Returns once all that the server has said so far has been heard. */
    barrier: () => Promise.all(sockets.map(barrier)),
    async freeze(signal) {
      await this.barrier();
      const state = await bytes(await call("GET", { headers: { "sojourn-freezing": "true" }, signal }));
      await this.barrier();
      return state;
    },
    async connect(id, { isResumed = false, path = "/" } = {}) {
      const headers = { ...session, "sojourn-connection": id, ...(isResumed && { "sojourn-resumed": "true" }) };
      const socket = new WebSocket(`ws://${address}${path}`, { headers });
      socket.heard = [];
      socket.closed = new Promise((resolve) => socket.on("close", resolve));
      socket.on("message", (message, isBinary) => socket.heard.push(isBinary ? message : `${message}`));
      sockets.push(socket);
      await once(socket, "open");
      return socket;
    },
  };
}
