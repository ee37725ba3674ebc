import assert from "node:assert/strict";
import { test } from "node:test";
import { Server } from "@hocuspocus/server";
import { readHead } from "../../src/adapters/hocuspocus-messages.js";
import { movable } from "../../src/adapters/hocuspocus.js";
import { host, reports, until } from "../stage.js";

const login = (name) => Buffer.of(name.length, ...Buffer.from(name), 2, 0, 1, "t".charCodeAt(0));

async function serve(t, configuration) {
  await reports(t);
  const server = new Server(configuration);
  movable(server, { keyOf: (name) => name.split(".")[0] });
  return Object.assign(await host(t, server.httpServer, "book"), { hocuspocus: server.hocuspocus, documents: server.hocuspocus.documents });
}

test("a socket has several documents of its own session, and none of another", async (t) => {
  t.mock.method(console, "error", () => {});
  const stored = [];
  const [a, b] = [await serve(t, { onStoreDocument: ({ documentName }) => stored.push(documentName) }), await serve(t)];
  await a.put();
  const socket = await a.connect("c");
  for (const name of ["book.1", "book.2", "diary"]) socket.send(login(name));
  await until(() => a.documents.size === 2 && socket.heard.length === 3);
  assert.deepEqual(socket.heard.map(readHead).filter(({ isDenial }) => isDenial).map(({ address }) => address), ["diary"]);
  a.documents.get("book.2").getText().insert(0, "kept");

  await b.put(await a.freeze());
  await a.remove();
  assert.deepEqual([a.documents.size, stored], [0, ["book.2"]]);
  const resumed = await b.connect("c", { isResumed: true });
  await b.start();
  await b.barrier();
  assert.deepEqual([b.documents.size, b.documents.get("book.2").getText().toString(), resumed.heard], [2, "kept", []]);
});

test("a document outlasts its last client, and moves that find nobody in it", async (t) => {
  let hasLeft = false;
  const [a, b, c] = [await serve(t, { onDisconnect: () => (hasLeft = true) }), await serve(t), await serve(t)];
  await a.put();
  const socket = await a.connect("first");
  socket.send(login("book"));
  await until(() => a.documents.size > 0);
  a.documents.get("book").getText().insert(0, "kept");
  socket.close();
  await until(() => hasLeft);
  await b.put(await a.freeze());
  await c.put(await b.freeze());
  (await c.connect("second")).send(login("book"));
  await until(() => c.documents.size > 0);
  assert.equal(c.documents.get("book").getText().toString(), "kept");
});

test("a document that the server opened before its session came gets the session's state", async (t) => {
  const [a, b] = [await serve(t), await serve(t)];
  await a.put();
  (await a.hocuspocus.openDirectConnection("book")).document.getText().insert(0, "kept");
  const { document } = await b.hocuspocus.openDirectConnection("book");
  await b.put(await a.freeze());
  assert.equal(document.getText().toString(), "kept");
});

test("a long name is read, and a message that is cut short has no type", () => {
  const name = "n".repeat(300);
  assert.deepEqual(readHead(Buffer.of(0xac, 2, ...Buffer.from(name), 5)), { address: name, type: 5, isDenial: false });
  for (const bytes of [[], [0xff], [9, 1], Array(20).fill(0xff)]) assert.equal(readHead(Buffer.from(bytes)).type, undefined);
});
