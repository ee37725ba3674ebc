// A broker for each session. Its state is its retained messages.

import { createServer } from "node:http";
import { Aedes } from "aedes";
import { createWebSocketStream, WebSocketServer } from "ws";
import { keyOf, routes } from "./routes.js";

const brokers = new Map();
const handlers = {
  async PUT(key, saved) {
    const broker = await Aedes.createBroker();
    brokers.set(key, broker);
    for (const topic of JSON.parse(saved ?? "[]")) {
      await broker.persistence.storeRetained({ topic, payload: Buffer.from("said"), qos: 0, retain: true });
    }
  },
  async GET(key) {
    const retained = await brokers.get(key).persistence.createRetainedStream("lines/#").toArray();
    return JSON.stringify(retained.map(({ topic }) => topic));
  },
  DELETE: (key) => brokers.get(key).close(),
};
const server = createServer(routes(handlers));
new WebSocketServer({ server }).on("connection", (socket, request) => {
  brokers.get(keyOf(request)).handle(createWebSocketStream(socket), request);
});
server.listen(process.env.PORT, "127.0.0.1");
