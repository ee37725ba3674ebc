// Rooms on Express, whose clients have to say "login" first. The argument names a flaw:
//   default-limit  it keeps Express's limit of 100 kB on a body
//   key-as-name    a socket finds its room by the key in its path, and the routes by the name
//   silent         it tells clients nothing, so only the state shows whether they were heard
//   workers        it has two worker processes
// Whatever the flaw, it forgets logins in a move.
import cluster from "node:cluster";
import express from "express";
import { WebSocketServer } from "ws";

const flaw = process.argv[2];
if (flaw === "workers" && cluster.isPrimary) {
  cluster.fork();
  cluster.fork();
  await new Promise(() => {});
}
const rooms = new Map();
const room = (id) => rooms.get(id) ?? rooms.set(id, { log: [], members: new Set() }).get(id);

const app = express();
const body = express.text({ type: "*/*", ...(flaw !== "default-limit" && { limit: "1gb" }) });
app
  .route(`${process.env.SOJOURN_STATE_PATH}/:name`)
  .put(body, (request, response) => {
    room(request.params.name).log = JSON.parse(request.body || "[]");
    response.end();
  })
  .get((request, response) => response.json(room(request.params.name).log))
  .delete((request, response) => {
    rooms.delete(request.params.name);
    response.end();
  });

const server = app.listen(process.env.PORT, "127.0.0.1");
new WebSocketServer({ server }).on("connection", (socket, request) => {
  const { log, members } = room(flaw === "key-as-name" ? request.url.split("/").at(-1) : request.headers["sojourn-session"]);
  socket.on("close", () => members.delete(socket));
  socket.on("message", (data) => {
    if (String(data) === "login") {
      members.add(socket);
      socket.send("welcome");
    } else if (members.has(socket)) {
      log.push(String(data));
      if (flaw !== "silent") members.forEach((member) => member.send(String(data)));
    }
  });
});
