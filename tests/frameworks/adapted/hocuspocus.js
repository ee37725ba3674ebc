import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "@hocuspocus/server";
import { movable } from "@sojourn/server/hocuspocus";
import { crashOnDemand, isValid } from "../scene.js";

const server = new Server({
  port: Number(process.env.PORT),
  address: "127.0.0.1",
  quiet: true,
  async onAuthenticate({ token }) {
    await sleep(Math.random() * 30);
    if (!isValid(token)) throw new Error("the token has expired");
  },
  beforeHandleMessage: () => sleep(1),
  connected: async ({ connection }) => connection.sendStateless("welcome"),
});
// Sojourn: begin
const sessions = movable(server);
// Sojourn: end
crashOnDemand(sessions);
await server.listen();
