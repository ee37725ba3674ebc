// Tries an echoing WebSocket with the `ws` library. Usage: URL
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import WebSocket from "ws";

async function open() {
  const socket = new WebSocket(process.argv[2], ["b", "a"]);
  await once(socket, "open");
  assert.equal(socket.protocol, "a");
  return socket;
}

async function echoes(socket, bytes, isBinary) {
  assert.deepEqual(await once(socket, "message"), [Buffer.from(bytes), isBinary]);
}

let socket = await open();
for (const size of [0, 1, 125, 126, 65535, 65536, 8 << 20]) {
  const bytes = randomBytes(size);
  socket.send(bytes);
  await echoes(socket, bytes, true);
}
socket.send("né", { fin: false });
socket.ping("between fragments");
assert.equal(String((await once(socket, "pong"))[0]), "between fragments");
socket.send("", { fin: false });
socket.send("e");
await echoes(socket, "née", false);
socket.close(4321, "bye");
assert.equal((await once(socket, "close"))[0], 4321);

socket = await open();
socket.send("close 4000");
assert.deepEqual((await once(socket, "close")).map(String), ["4000", "as asked"]);

socket = await open();
socket.send(Buffer.from([0xff]), { binary: false });
assert.equal((await once(socket, "close"))[0], 1007);
