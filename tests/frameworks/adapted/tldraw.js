import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { movable } from "@sojourn/server/tldraw";
import { WebSocketServer } from "ws";
import { crashOnDemand, isValid, queryOf } from "../scene.js";

async function authorize(request) {
  await sleep(Math.random() * 30);
  if (!isValid(queryOf(request).get("token"))) throw new Error("the token has expired");
}

const server = createServer();
// Sojourn: begin
const sessions = movable(server, new WebSocketServer({ server }), { authorize });
// Sojourn: end
crashOnDemand(sessions);
server.listen(process.env.PORT, "127.0.0.1");
