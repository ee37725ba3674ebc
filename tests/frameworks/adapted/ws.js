import { createServer } from "node:http";
import { setImmediate as nextTurn } from "node:timers/promises";
import { broadcast, connections, movable } from "@sojourn/server/ws";
import { WebSocketServer } from "ws";
import { crashOnDemand, isValid, queryOf } from "../scene.js";

function join({ session, socket, request, data }) {
  data.who = queryOf(request).get("who");
  socket.send(JSON.stringify({ history: session.state }));
  broadcast(session, JSON.stringify({ present: connections(session).map((other) => other.data.who) }));
}

async function message({ session }, line) {
  await nextTurn();
  session.state.push(`${line}`);
  broadcast(session, JSON.stringify({ said: `${line}` }));
}

const leave = ({ session, data }) => broadcast(session, JSON.stringify({ left: data.who }));

const server = createServer();
// Sojourn: begin
const resume = ({ request }) => isValid(queryOf(request).get("token"));
const sessions = movable(server, new WebSocketServer({ server }), { create: () => [], join, resume, message, leave });
// Sojourn: end
crashOnDemand(sessions);
server.listen(process.env.PORT, "127.0.0.1");
