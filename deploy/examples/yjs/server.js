// The stock Yjs server, made movable. After `npm ci`, try it with:
//   sojourn dev --route '/rooms/{key}' -- node server.js
import { createServer } from "node:http";
import { movable } from "@sojourn/server/yjs";
import { WebSocketServer } from "ws";

const server = createServer((request, response) => response.end("okay"));
// Sojourn: begin
movable(server, new WebSocketServer({ server }));
// Sojourn: end
server.listen(process.env.PORT, "127.0.0.1");
