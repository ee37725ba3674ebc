import { createServer } from "node:http";
import { movable } from "@sojourn/server/yjs";
import { WebSocketServer } from "ws";
import { crashOnDemand, isValid, queryOf } from "../scene.js";

const server = createServer();
const sockets = new WebSocketServer({ server, verifyClient: ({ req }) => isValid(queryOf(req).get("token")) });
// Sojourn: begin
const sessions = movable(server, sockets);
// Sojourn: end
crashOnDemand(sessions);
server.listen(process.env.PORT, "127.0.0.1");
