import { Callbacks, Client } from "@colyseus/sdk";

console.info = () => {};

/** With the option `rejoin` it is for a server with no adapter, which a client has to join anew. */
export async function connect({ address, key, who, option }, on) {
  const client = new Client(`http://${address}/?room=${key}`);
  let room;
  let hasLeft = false;
  const join = async () => {
    room = await (option === "rejoin" ? client.joinById(key, { who }) : client.joinOrCreate("game", { who }));
    // By default it does not connect again in its first five seconds.
    room.reconnection.minUptime = 0;
    room.onMessage("welcome", () => on.greeted([]));
    room.onDrop(on.closed);
    room.onLeave(() => {
      on.closed();
      if (option === "rejoin" && !hasLeft) void join();
    });
    const callbacks = Callbacks.get(room);
    callbacks.onAdd("lines", on.heard);
    callbacks.onRemove("players", (player) => on.left(player.who));
    callbacks.listen("ticks", (ticks, former) => ticks < former && option !== "rejoin" && on.wrong("the clock went back"));
    room.onStateChange(({ players }) => {
      for (const { who: name, notes } of players.values()) {
        const isOwn = notes.length <= 3 && notes.every(({ line }) => line.startsWith(name));
        if (!isOwn) on.wrong(`${name} has the notes ${JSON.stringify(notes)}`);
      }
    });
  };
  await join();
  return {
    isUp: () => room.connection.isOpen && !room.reconnection.isReconnecting && Boolean(room.state.players),
    say: (line) => room.send("say", line),
    present: () => Array.from(room.state.players?.values() ?? [], (player) => player.who),
    leave() {
      hasLeft = true;
      void room.leave();
    },
  };
}
