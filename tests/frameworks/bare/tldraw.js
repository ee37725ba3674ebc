import { createServer } from "node:http";
import { InMemorySyncStorage, TLSocketRoom } from "@tldraw/sync-core";
import { WebSocketServer } from "ws";
import { queryOf } from "../scene.js";
import { keyOf, routes } from "./routes.js";

const rooms = new Map();
const storageOf = (saved) => new InMemorySyncStorage({ snapshot: saved && JSON.parse(saved) });
const handlers = {
  PUT: (key, saved) => rooms.set(key, new TLSocketRoom({ storage: storageOf(saved) })),
  GET: (key) => JSON.stringify(rooms.get(key).getCurrentSnapshot()),
  DELETE: (key) => rooms.get(key).close(),
};
const server = createServer(routes(handlers));
new WebSocketServer({ server }).on("connection", (socket, request) => {
  rooms.get(keyOf(request)).handleSocketConnect({ socket, sessionId: queryOf(request).get("sessionId") });
});
server.listen(process.env.PORT, "127.0.0.1");
