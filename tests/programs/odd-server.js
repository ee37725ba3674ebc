// A server for `sojourn host` that can be made awkward. Its argument names a flaw, and some sessions
// behave as their keys say. A session's state is a list of texts.
import { spawn } from "node:child_process";
import cluster from "node:cluster";
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocketServer } from "ws";

const { PORT, SOJOURN_STATE_PATH, SOJOURN_REPORT_URL } = process.env;
const flaw = process.argv[2];
const rooms = new Map();
const newRoom = (log = []) => ({ log, sockets: new Set() });
// While this is pending, no state is given, so nothing can be saved.
let stall = null;
let statesGiven = 0;

async function state(request, response, name) {
  const { method, headers } = request;
  if (method === "GET") await stall?.promise;
  const [room, key] = [roomOf(name), headers["sojourn-key"]];
  if (flaw === `no-${method}`) return response.writeHead(404).end("no such route");
  if (flaw === "not-http") return request.socket.end("hello\n");
  if (method === "GET" && !room) return response.writeHead(404).end("no such room");
  if (method === "GET") statesGiven += 1;
  if (method === "PUT" && flaw === "says-reconnect") response.setHeader("Sojourn-Sockets", "reconnect").setHeader("Sojourn-Close-Code", "4010");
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
  if (method === "GET" && flaw === "stamps") return response.end(JSON.stringify([...room.log, Date.now()]));
  response.end(method === "GET" ? JSON.stringify(room.log) : "");
}

// Behind a supervisor it makes rooms on demand, as many servers do.
function roomOf(name) {
  if (cluster.isWorker && name && !rooms.has(name)) rooms.set(name, newRoom());
  return rooms.get(name);
}

function say(room, text) {
  room.log.push(text);
  room.sockets.forEach((socket) => socket.send(text));
}

const actionOf = (request) => request.url.split("?")[0].split("/")[3];

async function client(request, response) {
  const name = request.headers["sojourn-session"];
  const [room, action] = [roomOf(name), actionOf(request)];
  if (flaw === "mute" && request.url === "/sojourn-health") return;
  if (request.url === "/stall") {
    stall = {};
    stall.promise = new Promise((resolve) => (stall.end = resolve));
    return response.end();
  }
  if (request.url === "/unstall") return response.end(stall.end());
  if (request.url === "/states-given") return response.end(String(statesGiven));
  if (request.url === "/logs") return response.end(JSON.stringify([...rooms.values()].flatMap((room) => room.log)));
  if (request.url.startsWith("/forget/")) return response.end(String(rooms.delete(request.url.split("/")[2])));
  if (request.url === "/secret") return response.end(SOJOURN_STATE_PATH);
  if (request.url === "/pid") return response.end(String(process.pid));
  if (request.url === "/exit") process.exit(7);
  if (request.url === "/orphan") return spawn("sh", ["-c", "sleep 0.2 &"]).on("exit", () => response.end());
  if (action === "raw-headers") return response.end(request.rawHeaders.join("\n"));
  if (action === "headers" || !room) return response.end(JSON.stringify(request.headers));
  if (action === "report") return response.writeHead((await fetch(`${SOJOURN_REPORT_URL}/${name}`, { method: "POST", body: await buffer(request) })).status).end();
  if (action === "echo") return request.pipe(response);
  if (action === "never") return;
  if (action === "missing") return response.writeHead(404).end();
  if (action === "hints") response.writeEarlyHints({ link: "</style.css>; rel=preload" });
  if (action === "misdirected") return response.writeHead(421).end(String(room.log.push("misdirected")));
  if (action === "hangs-up") return room.log.push("hung up") && request.socket.destroy();
  if (action === "trailers") {
    response.writeHead(200, { trailer: "x-stored" }).write("begun");
    await new Promise((resolve) => (room.finish = resolve));
    response.addTrailers({ "x-stored": room.log.push("trailer") });
    return response.end();
  }
  if (action === "finish") return response.end(room.finish());
  if (action === "burst") {
    response.writeHead(200, { "content-type": "text/event-stream" });
    for (let event = 0; event < 200; event++) response.write(`data: ${room.log.push("event")}\n\n`);
    return response.end();
  }
  if (action === "events" || action === "endless") {
    response.writeHead(200, { "content-type": action === "events" ? "text/event-stream" : "text/plain" });
    const timer = setInterval(() => response.write("data: more\n\n"), 20);
    return response.on("close", () => clearInterval(timer));
  }
  if (action === "poll") {
    if (room.log.includes("polled")) return response.end("again");
    return room.log.push("polled");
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

function verifyClient({ req: request }) {
  if (actionOf(request) === "seat") rooms.get(request.headers["sojourn-session"]).log.push("seated");
  return !(actionOf(request) === "refused" && request.headers["sojourn-resumed"]);
}

new WebSocketServer({ server, verifyClient, handleProtocols: (offered) => [...offered].sort()[0], perMessageDeflate: true }).on("connection", (socket, request) => {
  const [room, action] = [roomOf(request.headers["sojourn-session"]), actionOf(request)];
  const isResumed = "sojourn-resumed" in request.headers;
  socket.on("error", () => {});
  if (action === "expired" && isResumed) return socket.close(4401, "expired");
  if (action === "closes") return socket.on("message", () => room.log.push("closed") && socket.close(4000, "stored"));
  if (action === "pings") return socket.on("message", () => room.log.push("pinged") && socket.ping("stored"));
  if (action === "presence") socket.on("close", () => room.sockets.forEach((other) => other.send("somebody left")));
  if (action === "presence" && room.sockets.size === 0) {
    // The first socket's pongs are late, so the host is done with the others before it.
    const pong = socket.pong.bind(socket);
    socket.pong = (...frame) => setTimeout(pong, 200, ...frame);
  }
  if (action === "queued" && !isResumed) {
    // A queue of the server's own, which pongs overtake.
    const send = (number) => number < 1000 && socket.send(String(number).padEnd(12_000), () => setImmediate(send, number + 1));
    send(0);
  }
  if (action === "ticking" || (action === "paced" && !isResumed)) {
    // A timer that no move pauses, or a queue that never ends. Each also speaks right after every
    // pong, so that however quick a move is, it has late output.
    const speak = () => socket.send(action === "ticking" ? `tick-${room.log.push("tick")}` : "queued");
    const timer = setInterval(speak, 50);
    socket.on("ping", speak).on("close", () => clearInterval(timer));
  }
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
for (const signal of flaw === "stops-slowly" ? ["SIGTERM", "SIGQUIT", "SIGUSR2"] : []) {
  process.on(signal, async () => {
    await sleep(300);
    console.log(`the server has shut down after ${signal}`);
    process.exit(0);
  });
}
if (flaw === "never-listens") setInterval(() => {}, 1000);
else if (flaw?.startsWith("workers-") && cluster.isPrimary) {
  // What pm2 does in its cluster mode.
  for (let worker = 0; worker < Number(flaw.slice("workers-".length)); worker++) cluster.fork();
  cluster.on("exit", () => cluster.fork());
} else server.listen(PORT, "127.0.0.1");
