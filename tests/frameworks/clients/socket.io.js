import { io } from "socket.io-client";
import { token } from "../scene.js";

/** By default a client begins by polling, and goes on with a WebSocket. The last one has only that. */
export function connect({ address, key, who, option }, on) {
  const only = option ?? (who === "c" ? "websocket" : undefined);
  const socket = io(`http://${address}`, {
    query: { room: key },
    auth: (give) => give({ who, token: token() }),
    forceNew: true,
    ...(only && { transports: [only] }),
  });
  let present = [];
  socket.on("history", on.greeted).on("said", on.heard).on("disconnect", on.closed);
  socket.on("present", (names) => (present = names));
  socket.on("left", (name) => {
    present = present.filter((other) => other !== name);
    on.left(name);
  });
  return {
    isUp: () => socket.connected && socket.io.engine.transport.name === (only ?? "websocket"),
    // Bytes go as an attachment, in a message of their own, so that a move can fall inside a packet.
    say: (line) => socket.emit("say", who === "a" ? Buffer.from(line) : line),
    present: () => present,
    leave: () => socket.disconnect(),
  };
}
