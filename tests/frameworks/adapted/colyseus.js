import { Server } from "@colyseus/core";
import { WebSocketTransport } from "@colyseus/ws-transport";
import { movable } from "@sojourn/server/colyseus";
import { Game } from "../game.js";
import { crashOnDemand } from "../scene.js";

// The tests' machines can be too busy to answer its pings in time.
const server = new Server({ transport: new WebSocketTransport({ pingMaxRetries: 20 }), greet: false });
server.define("game", Game);
// Sojourn: begin
const sessions = movable(server, { room: "game" });
// Sojourn: end
crashOnDemand(sessions);
await server.listen(Number(process.env.PORT), "127.0.0.1");
