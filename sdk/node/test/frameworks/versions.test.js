import assert from "node:assert/strict";
import fs from "node:fs";
import { createServer } from "node:http";
import { syncBuiltinESMExports } from "node:module";
import { test } from "node:test";
import { Room, Server as Colyseus } from "@colyseus/core";
import { schema, t as type } from "@colyseus/schema";
import { WebSocketTransport } from "@colyseus/ws-transport";
import { Server as SocketIo } from "socket.io";
import * as colyseus from "../../src/adapters/colyseus.js";
import * as socketIo from "../../src/adapters/socket.io.js";
import { host, reports, until } from "../stage.js";

/** Runs `attach` while every package seems to be of a version to come. */
function withUnknownVersions(t, attach) {
  const { readFileSync } = fs;
  const warning = t.mock.method(console, "error", () => {});
  const read = t.mock.method(fs, "readFileSync", (...values) =>
    JSON.stringify({ ...JSON.parse(readFileSync(...values)), version: "99.0.0" }),
  );
  syncBuiltinESMExports();
  const sessions = attach();
  read.mock.restore();
  syncBuiltinESMExports();
  assert.match(warning.mock.calls[0].arguments[1], /close at each move.*99\.0\.0/);
  return sessions;
}

test("an unknown Socket.IO still serves, and has its sockets closed at a move", async (t) => {
  await reports(t);
  const server = createServer();
  const io = new SocketIo(server);
  io.on("connection", (socket) => socket.emit("welcome"));
  withUnknownVersions(t, () => socketIo.movable(io, { create: () => [] }));
  const a = await host(t, server);
  assert.equal((await a.call("PUT")).headers.get("sojourn-sockets"), "reconnect");
  const socket = await a.connect("c", { path: "/socket.io/?EIO=4&transport=websocket" });
  socket.send("40");
  await until(() => socket.heard.includes('42["welcome"]'));
  await a.freeze();
  await a.remove();
  await socket.closed;
});

test("an unknown Colyseus keeps its state, and its players leave at a move", async (t) => {
  await reports(t);
  const State = schema({ events: type.array("string") }, "State");
  class Game extends Room {
    state = new State();
    onJoin = () => this.state.events.push("join");
    onLeave = () => this.state.events.push("leave");
  }
  const server = new Colyseus({ transport: new WebSocketTransport(), greet: false, gracefullyShutdown: false });
  server.define("game", Game);
  const sessions = withUnknownVersions(t, () => colyseus.movable(server, { room: "game" }));
  await server.listen(0, "127.0.0.1");
  const a = await host(t, server.transport.server, "lobby");
  const { headers } = await a.call("PUT");
  assert.deepEqual([headers.get("sojourn-sockets"), headers.get("sojourn-close-code")], ["reconnect", null]);
  const asking = { method: "POST", body: "{}", headers: { ...a.session, "content-type": "application/json" } };
  const { sessionId } = await (await fetch(`http://${a.address}/matchmake/join/game`, asking)).json();
  await a.connect("c", { path: `/process/lobby?sessionId=${sessionId}` });
  const state = await a.freeze();
  await a.remove();
  await a.put(state);
  await a.start();
  await until(() => `${[...sessions.get("lobby").state.state.events]}` === "join,leave");
});
