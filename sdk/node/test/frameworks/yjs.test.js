import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { WebSocketServer } from "ws";
import { Awareness, encodeAwarenessUpdate } from "y-protocols/awareness";
import { applyUpdate, Doc, encodeStateAsUpdate } from "yjs";
import { movable } from "../../src/adapters/yjs.js";
import { host, reports } from "../stage.js";

async function serve(t) {
  await reports(t);
  const server = createServer();
  const sessions = movable(server, new WebSocketServer({ server }));
  return Object.assign(await host(t, server), { document: () => sessions.all()[0].state });
}

test("a server with bare routes and one with the package read each other's states", async (t) => {
  const [before, after, a] = [new Doc(), new Doc(), await serve(t)];
  before.getText().insert(0, "kept");
  await a.put(encodeStateAsUpdate(before));
  const socket = await a.connect("unknown", { isResumed: true });
  applyUpdate(after, await a.freeze());
  assert.deepEqual([after.getText().toString(), socket.readyState], ["kept", socket.OPEN]);
  await a.remove();
  await a.put();
  assert.equal(a.document().getText().toString(), "");
  await a.remove();
});

test("the presence of a client that does not follow a move ends", async (t) => {
  const a = await serve(t);
  await a.put();
  for (const who of ["stays", "goes"]) {
    const awareness = new Awareness(new Doc());
    awareness.setLocalState({ who });
    const update = encodeAwarenessUpdate(awareness, [awareness.clientID]);
    (await a.connect(who)).send(Buffer.of(1, update.length, ...update));
  }
  const state = await a.freeze();
  await a.remove();
  await a.put(state);
  const present = () => Array.from(a.document().awareness.getStates().values(), ({ who }) => who);
  assert.deepEqual(present(), ["stays", "goes"]);
  await a.connect("stays", { isResumed: true });
  await a.start();
  assert.deepEqual(present(), ["stays"]);
});
