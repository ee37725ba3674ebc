// The stock Yjs server, made movable. Run it with: sojourn host -- node server.js
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { docs, getYDoc, setupWSConnection } from "@y/websocket-server/utils";
import { WebSocketServer } from "ws";
import * as Y from "yjs";

// Sojourn: begin
const nameOf = (request) => request.headers["sojourn-session"];

async function state(request, response) {
  const doc = getYDoc(nameOf(request));
  const body = await buffer(request);
  if (request.method === "PUT" && body.length > 0) Y.applyUpdate(doc, body);
  if (request.method === "DELETE" && docs.delete(doc.name)) doc.destroy();
  response.end(request.method === "GET" ? Y.encodeStateAsUpdate(doc) : "");
}
// Sojourn: end

const server = createServer((request, response) => {
  if (!request.url.startsWith(process.env.SOJOURN_STATE_PATH)) return response.end("okay");
  state(request, response).catch((error) => response.writeHead(500).end(error.message));
});

new WebSocketServer({ server }).on("connection", (socket, request) => {
  if (!nameOf(request)) return socket.close(1008, "name a document");
  setupWSConnection(socket, request, { docName: nameOf(request) });
});

server.listen(process.env.PORT, "127.0.0.1");
