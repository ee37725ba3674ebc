import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "socket.io";
import { movable } from "../../src/adapters/socket.io.js";
import { host, reports, until } from "../stage.js";

const path = "/socket.io/?EIO=4&transport=websocket";

async function serve(t) {
  await reports(t);
  const server = createServer();
  const io = new Server(server);
  const sessions = movable(io, { create: () => [], missing: (session, { data }) => session.state.push(`${data.who} left`) });
  io.of(/^\/\w*$/);
  const welcome = async (socket) => {
    const { state } = sessions.of(socket.request);
    socket.emit("welcome");
    socket.data.who ??= socket.handshake.auth.who;
    await sleep(20);
    socket.on("say", (line) => state.push(`${socket.data.who} ${socket.id} ${line}`));
  };
  io.on("connection", welcome).on("new_namespace", (namespace) => namespace.on("connection", welcome));
  return Object.assign(await host(t, server), { lines: () => sessions.all()[0].state });
}

test("sockets keep their ids in each namespace, though a move falls inside a packet", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  const socket = await a.connect("c", { path });
  socket.send('40{"who":"ada"}');
  socket.send('40/side,{"who":"bob"}');
  await until(() => socket.heard.length === 5);
  const [ada, bob] = socket.heard.filter((text) => text.startsWith("40")).map((text) => /"sid":"(.*?)"/.exec(text)[1]);
  socket.send('451-["say",{"_placeholder":true,"num":0}]');

  await b.put(await a.freeze());
  const resumed = await b.connect("c", { path, isResumed: true });
  resumed.send(Buffer.from("bytes"));
  resumed.send('42/side,["say","text"]');
  await b.freeze();
  assert.deepEqual(b.lines(), [`ada ${ada} bytes`, `bob ${bob} text`]);
  assert.deepEqual(resumed.heard, ["2"]);
});

test("a save has no token, and its sockets are missing after a crash", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  const socket = await a.connect("c", { path });
  socket.send('40{"who":"ada","token":"secret"}');
  await until(() => socket.heard.length === 3);
  const save = await a.save();
  assert.ok(!save.includes("secret"));
  await b.put(save);
  await assert.rejects(b.connect("c", { path, isResumed: true }), /409/);
  await b.start();
  assert.deepEqual(b.lines(), ["ada left"]);
});
