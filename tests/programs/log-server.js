// A correct server for `sojourn host`, whose answers show what has become of a session's state.
// A state is a log of texts and the time at which that began. Every answer has all of it, and the
// server's name, which is its argument. `PUT /settings` makes the server slow or choosy.
import { createServer } from "node:http";
import { buffer, json, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocketServer } from "ws";

const { PORT, SOJOURN_STATE_PATH, SOJOURN_REPORT_URL } = process.env;
const name = process.argv[2];
const rooms = new Map();
const settings = { giveMillis: 0, takeMillis: 0, refuses: null };
const counts = { given: 0, offered: 0 };

// A state is one line of JSON, and then as many spaces as its `padding` says.
async function giveState(response, room) {
  const state = Buffer.concat([Buffer.from(`${JSON.stringify(room.state)}\n`), Buffer.alloc(room.state.padding, " ")]);
  await sleep(settings.giveMillis);
  counts.given += 1;
  response.end(state);
}

async function takeState(request, response, session) {
  const body = await buffer(request);
  counts.offered += 1;
  await sleep(settings.takeMillis);
  const state = body.length > 0 ? JSON.parse(body.subarray(0, body.indexOf("\n"))) : { began: Date.now(), entries: [], padding: 0 };
  if (state.entries.includes(settings.refuses)) return response.writeHead(500).end("this state is from another version");
  rooms.set(session, { state, sockets: new Set() });
  response.setHeader("Sojourn-Sockets", "resume").end();
}

async function serveState(request, response, session) {
  if (request.method === "PUT") return takeState(request, response, session);
  if (!rooms.has(session)) return response.writeHead(404).end();
  if (request.method === "GET") return giveState(response, rooms.get(session));
  if (request.method === "DELETE") rooms.delete(session);
  response.end();
}

function show(room) {
  return JSON.stringify({ ...room.state, server: name });
}

function append(room, entry) {
  room.state.entries.push(entry);
  room.sockets.forEach((socket) => socket.send(show(room)));
}

async function serveClient(request, response) {
  if (request.url === "/process") return response.end(JSON.stringify({ pid: process.pid, ...counts }));
  if (request.url === "/settings") return response.end(JSON.stringify(Object.assign(settings, await json(request))));
  const session = request.headers["sojourn-session"];
  const action = request.url.split("/")[3];
  const body = await text(request);
  const room = rooms.get(session);
  if (!room) return response.writeHead(404).end();
  if (action === "finish") {
    const answer = await fetch(`${SOJOURN_REPORT_URL}/${session}`, { method: "POST", body: '{"finished": true}' });
    return response.writeHead(answer.status).end(await answer.text());
  }
  if (action === "pad") room.state.padding = Number(body);
  else if (request.method === "POST") append(room, body);
  response.end(show(room));
}

const server = createServer((request, response) => {
  const session = request.url.startsWith(SOJOURN_STATE_PATH) && request.url.split("/").at(-1);
  const answer = session ? serveState(request, response, session) : serveClient(request, response);
  answer.catch(() => response.destroy());
});

new WebSocketServer({ server }).on("connection", (socket, request) => {
  const room = rooms.get(request.headers["sojourn-session"]);
  socket.on("error", () => {});
  if (!room) return socket.close(1011);
  room.sockets.add(socket);
  socket.on("close", () => room.sockets.delete(socket));
  socket.on("message", (data) => append(room, String(data)));
  if (!request.headers["sojourn-resumed"]) socket.send(show(room));
});

server.listen(PORT, "127.0.0.1");
