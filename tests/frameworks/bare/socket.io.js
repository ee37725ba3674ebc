import { createServer } from "node:http";
import { Server } from "socket.io";
import { keyOf, listsIn, routes } from "./routes.js";

const lists = new Map();
const server = createServer(routes(listsIn(lists)));
const io = new Server(server).on("connection", (socket) => {
  const key = keyOf(socket.request);
  socket.join(key);
  socket.emit("history", lists.get(key), socket.id);
  socket.on("say", (line) => {
    lists.get(key).push(`${line}`);
    io.to(key).emit("said", `${line}`);
  });
});
server.listen(process.env.PORT, "127.0.0.1");
