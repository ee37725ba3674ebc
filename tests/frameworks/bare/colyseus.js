import { matchMaker, Server } from "@colyseus/core";
import { WebSocketTransport } from "@colyseus/ws-transport";
import { Game } from "../game.js";
import { isForState, routes } from "./routes.js";

class Kept extends Game {
  autoDispose = false;

  onCreate({ key, lines }) {
    super.onCreate();
    this.roomId = key;
    this.state.lines.push(...lines);
  }
}

const answer = routes({
  PUT: (key, saved) => matchMaker.createRoom("game", { key, lines: JSON.parse(saved ?? "[]") }),
  GET: (key) => JSON.stringify(matchMaker.getLocalRoomById(key).state.lines),
  DELETE: (key) => matchMaker.getLocalRoomById(key).disconnect(),
});
const express = (app) => app.use((request, response, next) => (isForState(request) ? answer(request, response) : next()));
const server = new Server({ transport: new WebSocketTransport(), greet: false, express });
server.define("game", Kept);
await server.listen(Number(process.env.PORT), "127.0.0.1");
