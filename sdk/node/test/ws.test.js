import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { WebSocketServer } from "ws";
import { broadcast, movable } from "../src/adapters/ws.js";
import { unpack } from "../src/core/format.js";
import { deferred } from "../src/core/work.js";
import { host, reports, until } from "./stage.js";

async function chat(t, options) {
  await reports(t);
  const server = createServer();
  const say = (session, line) => {
    session.state.push(line);
    broadcast(session, line);
  };
  const sessions = movable(server, new WebSocketServer({ server }), {
    create: () => [],
    join: ({ id, data }) => (data.who = id.toUpperCase()),
    async message({ session, data }, message) {
      await nextTurn();
      say(session, `${data.who} ${message}`);
    },
    leave: ({ session, data }) => say(session, `${data.who} left`),
    ...options,
  });
  return Object.assign(await host(t, server), { lines: () => sessions.all()[0].state });
}

/** The state of a chat in which `a` and `b` are. */
async function moved(t) {
  const old = await chat(t);
  await old.put();
  await old.connect("a");
  await old.connect("b");
  return old.freeze();
}

test("a move waits for async handlers, which run in order", async (t) => {
  const old = await chat(t);
  await old.put();
  const socket = await old.connect("a");
  const numbers = Array.from({ length: 2000 }, (_, number) => `${number}`);
  for (const number of numbers) socket.send(number);
  const lines = numbers.map((number) => `A ${number}`);
  assert.deepEqual(JSON.parse(unpack(await old.freeze()).state), lines);
  assert.deepEqual(socket.heard, lines);
});

test("a close during a move is a leave only if the move fails", async (t) => {
  const old = await chat(t);
  await old.put();
  const [a, b] = [await old.connect("a"), await old.connect("b")];
  const [state, lines] = [await old.freeze(), old.lines()];
  a.close();
  await a.closed;
  assert.deepEqual(await old.freeze(), state);
  await old.start();
  await until(() => b.heard.length > 0);
  await old.freeze();
  await old.remove();
  assert.deepEqual(lines, ["A left"]);
});

test("a socket that is slow to resume misses nothing, and keeps its data", async (t) => {
  const slow = deferred();
  const next = await chat(t, { resume: ({ id }) => id === "a" || slow.promise });
  await next.put(await moved(t));
  const [a, b] = [await next.connect("a", { isResumed: true }), await next.connect("b", { isResumed: true })];
  a.send("hello");
  await next.barrier();
  slow.resolve(true);
  await until(() => b.heard.length > 0);
  assert.deepEqual(next.lines(), ["A hello"]);
});

test("a declined or unknown socket is closed, and the others hear once that it has left", async (t) => {
  const next = await chat(t, { resume: ({ id }) => id !== "a" });
  await next.put(await moved(t));
  for (const id of ["a", "stranger"]) assert.equal(await (await next.connect(id, { isResumed: true })).closed, 1012);
  const b = await next.connect("b", { isResumed: true });
  await next.start();
  await next.freeze();
  assert.deepEqual(b.heard, ["A left"]);
});

test("connections outlast a move that comes before they are back", async (t) => {
  const [next, last] = [await chat(t), await chat(t)];
  await next.put(await moved(t));
  await next.connect("a", { isResumed: true });
  await last.put(await next.freeze());
  for (const id of ["a", "b"]) await last.connect(id, { isResumed: true });
  await last.start();
  await last.freeze();
  assert.deepEqual(last.lines(), []);
});

test("after a crash, those in the save have left before anyone joins", async (t) => {
  const old = await chat(t);
  await old.put();
  await old.connect("a");
  const next = await chat(t, { join: ({ session }) => session.state.push("joined") });
  await next.put(await old.save());
  await next.connect("again");
  assert.deepEqual(next.lines(), ["A left", "joined"]);
});

test("a handler that fails holds up neither the next message nor a move", async (t) => {
  const warning = t.mock.method(console, "error", () => {});
  const old = await chat(t, { message: async ({ session }, message) => session.state.push(JSON.parse(message)) });
  await old.put();
  const socket = await old.connect("a");
  socket.send("{");
  socket.send("1");
  await old.freeze();
  assert.deepEqual([old.lines(), warning.mock.callCount()], [[1], 1]);
});
