import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { chunk, getTlsyncProtocolVersion } from "@tldraw/sync-core";
import { createTLSchema, createUserId, InstancePresenceRecordType } from "@tldraw/tlschema";
import { WebSocketServer } from "ws";
import { movable } from "../../src/adapters/tldraw.js";
import { host, reports, until } from "../stage.js";

const hello = JSON.stringify({
  type: "connect",
  connectRequestId: "1",
  lastServerClock: 0,
  protocolVersion: getTlsyncProtocolVersion(),
  schema: createTLSchema().serialize(),
});

async function serve(t) {
  await reports(t);
  const server = createServer();
  const sessions = movable(server, new WebSocketServer({ server }));
  return Object.assign(await host(t, server), { room: () => sessions.all()[0].state });
}

async function enter(server, who) {
  const socket = await server.connect(who);
  const presence = InstancePresenceRecordType.create({ userId: createUserId(who), userName: who, currentPageId: "page:page" });
  socket.send(hello);
  socket.send(JSON.stringify({ type: "push", clientClock: 0, presence: ["put", presence] }));
  await server.barrier();
  return socket;
}

const removals = (socket) => socket.heard.join().split('["remove"]').length - 1;

test("no cursor is left behind by a tab that closes just before a move, or does not follow it", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  const [stays, closes] = [await enter(a, "stays"), await enter(a, "closes"), await enter(a, "lost")];
  closes.close();
  await until(() => a.room().getSessions().filter(({ isConnected }) => isConnected).length === 2);
  await b.put(await a.freeze());
  assert.equal(removals(stays), 1);
  assert.ok(!stays.heard.join().includes("custom"));
  const resumed = await b.connect("stays", { isResumed: true });
  await b.start();
  await b.freeze();
  assert.equal(removals(resumed), 1);
});

test("a move may fall inside a long message, even the first", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  const [first, second, ...rest] = chunk(hello, 100);
  const socket = await a.connect("c");
  for (const part of [first, second]) socket.send(part);
  await b.put(await a.freeze());
  const resumed = await b.connect("c", { isResumed: true });
  for (const part of rest) resumed.send(part);
  await b.freeze();
  assert.deepEqual(resumed.heard.map((message) => JSON.parse(message).type), ["connect"]);
});
