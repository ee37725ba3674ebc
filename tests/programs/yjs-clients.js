// Stock y-websocket clients that append numbers to shared lists until the file DONE exists, and then
// report. Usage: DONE DOCUMENTS CLIENTS_EACH URL...
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";
import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

const [done, documents, each, ...urls] = process.argv.slice(2);
let closes = 0;
process.setMaxListeners(0);

function connect(room, number) {
  const doc = new Y.Doc();
  const provider = new WebsocketProvider(urls[number % urls.length], `doc-${room}`, doc, { WebSocketPolyfill: WebSocket, disableBc: true });
  provider.on("connection-close", () => closes++);
  // A server that greets a client is sent whatever it lacks, which would hide a loss. In every second
  // document the clients leave such greetings unanswered, so that a lost change stays lost.
  const sync = provider.messageHandlers[0];
  const isGreeting = (decoder) => decoder.arr[decoder.pos] === 0;
  if (room % 2) provider.messageHandlers[0] = (encoder, decoder, ...rest) => isGreeting(decoder) || sync(encoder, decoder, ...rest);
  return { provider, list: doc.getArray("log"), number, sent: 0 };
}

const rooms = Array.from({ length: documents }, (_, room) => Array.from({ length: each }, (_, number) => connect(room, number)));
const clients = rooms.flat();
while (!clients.every(({ provider }) => provider.synced)) await sleep(50);
console.log("connected");
for (let turn = 0; !existsSync(done); turn++) {
  const client = clients[turn % clients.length];
  client.list.push([[client.number, client.sent++]]);
  await sleep(4);
}

const isWhole = (room) => room.every(({ list }) => room.every(({ number, sent }) => {
  const own = list.toArray().filter(([from]) => from === number);
  return own.length === sent && own.every(([, count], index) => count === index);
}));
for (let tries = 0; tries < 200 && !rooms.every(isWhole); tries++) await sleep(100);
console.log(JSON.stringify({ closes, sent: clients.reduce((sum, { sent }) => sum + sent, 0), damaged: rooms.filter((room) => !isWhole(room)).length }));
process.exit(0);
