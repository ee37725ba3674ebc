// Rooms that log each message and tell it to all, on the package in sdk/node. A GET answers with the log.
import { createServer } from "node:http";
import { broadcast, movable } from "@sojourn/server/ws";
import { WebSocketServer } from "ws";

const server = createServer((request, response) => response.end(JSON.stringify(sessions.of(request)?.state ?? null)));
const sessions = movable(server, new WebSocketServer({ server }), {
  create: () => [],
  message({ session }, text) {
    session.state.push(String(text));
    broadcast(session, String(text));
  },
});
server.listen(process.env.PORT, "127.0.0.1");
