import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { movable } from "@sojourn/server/socket.io";
import { Server } from "socket.io";
import { crashOnDemand, isValid } from "../scene.js";

const server = createServer();
const io = new Server(server);
// Sojourn: begin
const sessions = movable(io, {
  create: () => [],
  missing: (session, { data }) => io.to(session.name).emit("left", data.who),
});
// Sojourn: end

io.use(async (socket, next) => {
  await sleep(Math.random() * 30);
  next(isValid(socket.handshake.auth.token) ? undefined : new Error("the token has expired"));
});

io.on("connection", async (socket) => {
  const { name, state } = sessions.of(socket.request);
  if (!socket.recovered) {
    socket.data.who = socket.handshake.auth.who;
    socket.join(name);
  }
  socket.on("say", async (line) => {
    await sleep(1);
    state.push(`${line}`);
    io.to(name).emit("said", `${line}`);
  });
  socket.on("disconnect", () => io.to(name).emit("left", socket.data.who));
  socket.emit("history", state, socket.id);
  const present = await io.in(name).fetchSockets();
  io.to(name).emit("present", present.map(({ data }) => data.who));
});

crashOnDemand(sessions);
server.listen(process.env.PORT, "127.0.0.1");
