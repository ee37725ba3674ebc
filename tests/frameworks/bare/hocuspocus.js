import { Server } from "@hocuspocus/server";
import { applyUpdate, encodeStateAsUpdate } from "yjs";
import { routes } from "./routes.js";

const server = new Server({ port: Number(process.env.PORT), address: "127.0.0.1", quiet: true });
const direct = new Map();
const handlers = {
  async PUT(key, saved) {
    direct.set(key, await server.hocuspocus.openDirectConnection(key));
    if (saved) applyUpdate(direct.get(key).document, saved);
  },
  GET: (key) => encodeStateAsUpdate(direct.get(key).document),
  DELETE: (key) => direct.get(key).disconnect(),
};
server.httpServer.removeAllListeners("request").on("request", routes(handlers));
await server.listen();
