// A server for `sojourn host` that can be made awkward. Its argument names a flaw, and some sessions
// behave as their keys say. A session's state is a list of texts.
import { spawn } from "node:child_process";
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocketServer } from "ws";

const { PORT, SOJOURN_STATE_PATH, SOJOURN_REPORT_URL } = process.env;
const flaw = process.argv[2];
const rooms = new Map();

async function state(request, response, name) {
  const { method, headers } = request;
  const [room, key] = [rooms.get(name), headers["sojourn-key"]];
  if (flaw === `no-${method}`) return response.writeHead(404).end("no such route");
  if (flaw === "not-http") return request.socket.end("hello\n");
  if (method === "PUT" && key === "large") {
    let size = 0;
    for await (const chunk of request) size += chunk.length;
    rooms.set(name, { log: [size], sockets: new Set() });
  } else if (method === "PUT") {
    const body = await buffer(request);
    if (flaw === "refuses-states" && body.length > 0) return response.writeHead(500).end();
    rooms.set(name, { log: body.length > 0 && flaw !== "ignores-body" ? JSON.parse(body) : [], sockets: new Set() });
  } else if (method === "DELETE") {
    clearInterval(room?.timer);
    rooms.delete(name);
  } else if (method === "POST") {
    room.timer ??= setInterval(() => say(room, `tick-${room.log.length}`), 2);
  } else if (key === "large") {
    return Readable.from(Array(256).fill(Buffer.alloc(1 << 20))).pipe(response);
  } else if (key === "hangs") {
    return;
  }
  if (key === "ticks" && (method === "PUT" || headers["sojourn-freezing"])) {
    rooms.get(name).timer = clearInterval(rooms.get(name).timer);
    response.setHeader("Sojourn-Paused", "true");
  }
  response.end(method === "GET" ? JSON.stringify(room.log) : "");
}

function say(room, text) {
  room.log.push(text);
  room.sockets.forEach((socket) => socket.send(text));
}

async function client(request, response) {
  const name = request.headers["sojourn-session"];
  const [room, action] = [rooms.get(name), request.url.split("/")[3]];
  if (request.url === "/secret") return response.end(SOJOURN_STATE_PATH);
  if (request.url === "/pid") return response.end(String(process.pid));
  if (request.url === "/exit") process.exit(7);
  if (request.url === "/orphan") return spawn("sh", ["-c", "sleep 0.2 &"]).on("exit", () => response.end());
  if (action === "headers" || !room) return response.end(JSON.stringify(request.headers));
  if (action === "report") return response.writeHead((await fetch(`${SOJOURN_REPORT_URL}/${name}`, { method: "POST", body: await buffer(request) })).status).end();
  if (action === "echo") return request.pipe(response);
  if (action === "never") return;
  if (action === "events" || action === "endless") {
    response.writeHead(200, { "content-type": action === "events" ? "text/event-stream" : "text/plain" });
    const timer = setInterval(() => response.write("data: more\n\n"), 20);
    return response.on("close", () => clearInterval(timer));
  }
  if (request.method !== "POST") return response.end(JSON.stringify(room.log));
  const text = String(await buffer(request));
  if (action === "slowly") await sleep(500);
  say(room, text);
  response.end(String(room.log.length));
}

const server = createServer((request, response) => {
  // As a careless framework does, it finds the state routes under any spelling.
  const path = new URL(unescape(unescape(request.headers["x-original-url"] ?? request.url)).replace(/\/+/g, "/"), "http://any").pathname.toLowerCase();
  if (flaw === "catch-all") return response.end("okay");
  const answer = path.startsWith(SOJOURN_STATE_PATH) ? state(request, response, path.split("/")[2]) : client(request, response);
  answer.catch(() => response.destroy());
});

new WebSocketServer({ server, handleProtocols: (offered) => [...offered].sort()[0], perMessageDeflate: true }).on("connection", (socket, request) => {
  const [room, action] = [rooms.get(request.headers["sojourn-session"]), request.url.split("/")[3]];
  socket.on("error", () => {});
  if (action === "headers") return socket.send(JSON.stringify(request.headers));
  if (action === "flood") {
    const more = (error) => error || socket.send(Buffer.alloc(1 << 16), (error) => setImmediate(more, error));
    return more();
  }
  if (action === "echo") {
    socket.on("close", (code, reason) => room.log.push(`closed ${code} ${reason}`));
    return socket.on("message", (data, binary) => (String(data.subarray(0, 6)) === "close " ? socket.close(Number(data.subarray(6)), "as asked") : socket.send(data, { binary })));
  }
  room.sockets.add(socket);
  socket.on("close", () => room.sockets.delete(socket));
  socket.on("message", (data) => (flaw === "forgets-count" ? setTimeout(say, 100, room, String(data)) : say(room, String(data))));
});

process.on("SIGHUP", () => console.log("the server had SIGHUP"));
if (flaw === "never-listens") setInterval(() => {}, 1000);
else server.listen(PORT, "127.0.0.1");
