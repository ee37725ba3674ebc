import assert from "node:assert/strict";
import { test } from "node:test";
import { Protocol, Room, Server } from "@colyseus/core";
import { $refId, schema, t as type } from "@colyseus/schema";
import { WebSocketTransport } from "@colyseus/ws-transport";
import { movable } from "../../src/adapters/colyseus.js";
import { host, reports, until } from "../stage.js";

const Item = schema({ weight: type.number() }, "Item");
const Sword = Item.extend({ edge: type.string() }, "Sword");
const State = schema({ items: type.map(Item), held: type.ref(Item), board: type.array("number") }, "State");

const hooks = [];
class Game extends Room {
  state = new State();
  maxClients = 2;
  onCreate() {
    this.state.board.push(0, 0);
    this.setTimestep(() => this.state.board[0]++, 1);
  }
  onJoin(client) {
    hooks.push("join");
    client.send("welcome");
  }
  onReconnect = () => hooks.push("reconnect");
  onLeave = () => hooks.push("leave");
}

// Colyseus has one matchmaker in a process, so here a room moves by leaving the server and coming back.
test("a Colyseus room", async (t) => {
  const heard = await reports(t);
  const server = new Server({ transport: new WebSocketTransport(), greet: false, gracefullyShutdown: false });
  server.define("game", Game);
  const sessions = movable(server, { room: "game", reconnectionSeconds: 2 });
  await server.listen(0, "127.0.0.1");
  const a = await host(t, server.transport.server, "lobby");
  const room = () => sessions.get("lobby").state;
  const move = async () => {
    const state = await a.freeze();
    await a.remove();
    await a.put(state);
  };
  const matchMake = (path, headers = a.session) =>
    fetch(`http://${a.address}/matchmake/${path}`, { method: "POST", body: "{}", headers: { ...headers, "content-type": "application/json" } });
  await a.put();
  await a.start();

  await t.test("keeps its objects' classes, numbers and sharing, and stands still in between", async () => {
    const { state } = room();
    state.items.set("gone", new Item({ weight: 1 })).set("__proto__", new Sword({ weight: Infinity, edge: "keen" }));
    state.items.delete("gone");
    state.held = state.items.get("__proto__");
    await until(() => state.board[0] > 0);
    await move();
    const next = room().state;
    assert.ok(next.held instanceof Sword && next.held === next.items.get("__proto__"));
    assert.deepEqual([next.held[$refId], next.held.weight, [...next.board]], [state.held[$refId], Infinity, [...state.board]]);
    next.items.set("new", new Item());
    assert.ok(next.items.get("new")[$refId] > state.held[$refId]);
    await a.start();
  });

  await t.test("is the only one that its clients can join", async () => {
    for (const path of ["joinById/other", "reconnect/other", "create/chess"]) assert.equal((await matchMake(path)).status, 404);
    assert.equal((await matchMake("joinById/lobby", {})).status, 404);
    await assert.rejects(a.connect("c", { path: "/process/other?sessionId=x" }), /404/);
  });

  await t.test("lets a client join though a move falls between any two steps", async () => {
    const { roomId, sessionId } = await (await matchMake("create/game")).json();
    const path = `/process/${roomId}?sessionId=${sessionId}`;
    await move();
    const socket = await a.connect("c", { path });
    await until(() => socket.heard.length > 0);
    await move();
    const resumed = await a.connect("c", { path, isResumed: true });
    await until(() => resumed.heard.length >= 2);
    assert.deepEqual(resumed.heard.map((message) => message[0]), [Protocol.ROOM_STATE, Protocol.ROOM_DATA]);
    assert.deepEqual(hooks.splice(0), ["join"]);
  });

  await t.test("gives up the seat of a client that does not come back, and ends its session by disconnecting", async () => {
    await move();
    await a.start();
    await until(() => hooks.length > 0);
    assert.deepEqual(hooks, ["leave"]);
    await room().disconnect();
    await until(() => heard.some(({ finished }) => finished));
    await a.remove();
  });
});
