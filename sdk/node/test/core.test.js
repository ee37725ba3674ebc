import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { pack, unpack } from "../src/core/format.js";
import { isKnown } from "../src/core/versions.js";
import { deferred, Work } from "../src/core/work.js";
import { movable } from "../src/index.js";
import { host, reports, until } from "./stage.js";

async function serve(t, options) {
  const server = createServer((_, response) => response.end("own"));
  const sessions = movable(server, { create: () => ({ count: 0 }), ...options });
  return Object.assign(await host(t, server), { sessions, here: () => sessions.get("team/é") });
}

test("a session has its key, name, fence and parameters, and other paths are the server's", async (t) => {
  const a = await serve(t, { closeCode: 4010 });
  const { headers } = await a.call("PUT", { headers: { "sojourn-parameters": "plan=a%20b" } });
  assert.deepEqual([headers.get("sojourn-sockets"), headers.get("sojourn-close-code")], ["reconnect", "4010"]);
  const { key, name, fence, parameters } = a.here();
  assert.deepEqual([key, name, fence, parameters], ["team/é", "room-1", 7n, { plan: "a b" }]);
  assert.equal(await (await fetch(`http://${a.address}/stately`)).text(), "own");
});

test("the host's check of the server's health is answered, whatever else the server answers", async (t) => {
  for (const server of [createServer(), createServer(() => {})]) {
    movable(server, { create: () => 0 });
    const { address } = await host(t, server);
    assert.equal((await fetch(`http://${address}/sojourn-health`)).status, 200);
  }
});

test("a large state goes from server to server with a length, and a session that is not here is 404", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  assert.equal((await a.call("GET")).status, 404);
  await a.put();
  a.here().state.text = "é".repeat(3 << 20);
  const answer = await a.call("GET");
  const state = Buffer.from(await answer.arrayBuffer());
  assert.equal(answer.headers.get("content-length"), `${state.length}`);
  await b.put(state);
  assert.deepEqual(b.here().state, a.here().state);
  await a.remove();
  assert.deepEqual([(await a.call("GET")).status, (await a.call("POST")).status], [404, 404]);
});

test("a state with no notes is taken over, and one that looks like notes stays a state", () => {
  assert.deepEqual(unpack(Buffer.from("[1]")), { state: Buffer.from("[1]"), notes: {} });
  const sly = pack("", { reports: { finished: true } });
  assert.deepEqual(unpack(pack(sly, {})), { state: sly, notes: {} });
  assert.deepEqual(unpack(pack("", {})).state, Buffer.alloc(0));
});

test("a state that cannot be written or read is an error, and the session runs on", async (t) => {
  t.mock.method(console, "error", () => {});
  await reports(t);
  const a = await serve(t, { open: (session) => session.every(1, () => session.state.count++) });
  await assert.rejects(a.put("{"), /JSON/);
  assert.equal(a.here(), undefined);
  await a.put();
  await a.start();
  a.here().state.players = new Map();
  await assert.rejects(a.freeze(), /"players" is a Map/);
  const { count } = a.here().state;
  await until(() => a.here().state.count > count);
  await a.remove();
});

test("timers run only between the host's POST and a move, and again if the move fails", async (t) => {
  const heard = await reports(t);
  const a = await serve(t, { open: (session) => session.every(1, () => session.state.count++) });
  await a.put();
  const { state } = a.here();
  const standsStill = async () => {
    const { count } = state;
    await sleep(20);
    assert.equal(state.count, count);
  };
  await standsStill();
  await a.start();
  await until(() => heard.some((report) => report.changed));
  assert.deepEqual(JSON.parse(unpack(await a.freeze()).state), state);
  await standsStill();
  await a.start();
  const { count } = state;
  await until(() => state.count > count);
  await a.remove();
  await standsStill();
});

test("a session whose host gives up waiting for its state runs on", async (t) => {
  await reports(t);
  const [slow, asked, giveUp] = [deferred(), deferred(), new AbortController()];
  const save = () => (asked.resolve(), slow.promise);
  const a = await serve(t, { save, load() {}, open: (session) => session.every(1, () => session.state.count++) });
  await a.put();
  await a.start();
  const freezing = a.freeze(giveUp.signal);
  await asked.promise;
  const { count } = a.here().state;
  giveUp.abort();
  await assert.rejects(freezing);
  await until(() => a.here().state.count > count);
  await a.remove();
});

test("load, busy and an ending that met a move are said again to the next host", async (t) => {
  const heard = await reports(t);
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  await a.start();
  await a.here().setBusy(true);
  await a.here().setLoad(2.5);
  await a.here().disconnect({ connection: "c", code: 4000, reason: "out" });
  assert.throws(() => a.here().setLoad(-1), RangeError);
  await a.freeze();
  await a.here().finish();
  const close = { connection: "c", code: 4000, reason: "out" };
  assert.deepEqual(heard.splice(0), [{ busy: true }, { load: 2.5 }, { close }]);
  await b.put(await a.freeze());
  await b.start();
  await until(() => heard.length > 0);
  assert.deepEqual(heard, [{ busy: true, load: 2.5, finished: true }]);
});

test("a task that never ends holds up one move, and not the next", async () => {
  const [work, owner] = [new Work(10), {}];
  work.add(new Promise(() => {}), owner);
  assert.deepEqual([await work.settle(), await work.settle(), work.owners().has(owner)], [false, true, true]);
});

test("a framework of another series is not taken for a known one", (t) => {
  const warning = t.mock.method(console, "error", () => {});
  assert.deepEqual([isKnown("socket.io", "4.8"), isKnown("socket.io", "4.7"), isKnown("none", "1")], [true, false, false]);
  assert.match(warning.mock.calls[0].arguments[1], /needs socket.io 4.7, and this is 4.8/);
});

test("mistakes in the set-up are named", () => {
  const create = () => 0;
  assert.throws(() => movable(createServer(), {}), /`create`/);
  assert.throws(() => movable(createServer(), { create, save: String }), /both `save` and `load`/);
  assert.throws(() => movable(createServer(), { create, sockets: "keep" }), /"keep"/);
  assert.throws(() => movable({ listen() {} }, { create }), /app.listen\(\)/);
});
