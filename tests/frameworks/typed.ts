// A user of the installed package, in TypeScript.

import type { Server } from "node:http";
import { movable, type Session } from "@sojourn/server";
import * as colyseus from "@sojourn/server/colyseus";
import * as hocuspocus from "@sojourn/server/hocuspocus";
import * as socketIo from "@sojourn/server/socket.io";
import * as tldraw from "@sojourn/server/tldraw";
import * as ws from "@sojourn/server/ws";
import * as yjs from "@sojourn/server/yjs";
import type { WebSocketServer } from "ws";

export function chat(server: Server, sockets: WebSocketServer): Session<{ lines: string[] }> | undefined {
  const sessions = ws.movable(server, sockets, {
    create: () => ({ lines: [] as string[] }),
    message({ session }, message) {
      session.state.lines.push(message.toString());
      // @ts-expect-error The state has the type that `create` gave it.
      session.state.lines.push(1);
      ws.broadcast(session, "changed");
    },
  });
  return sessions.get("lobby");
}

const adapters = [{ movable }, colyseus, hocuspocus, socketIo, tldraw, ws, yjs];
console.log(`${adapters.filter((adapter) => typeof adapter.movable === "function").length} entry points`);
