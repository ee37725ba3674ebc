// A Colyseus room that knows nothing of Sojourn.

import { Room } from "@colyseus/core";
import { Encoder, schema, t } from "@colyseus/schema";

Encoder.BUFFER_SIZE = 1 << 20;

const Note = schema({ line: t.string() }, "Note");
const Player = schema({ who: t.string(), notes: t.array(Note) }, "Player");
const State = schema({ lines: t.array("string"), players: t.map(Player), ticks: t.number() }, "State");

export class Game extends Room {
  state = new State({ ticks: 0 });

  onCreate() {
    this.setTimestep(() => this.state.ticks++, 50);
    this.onMessage("say", (client, line) => {
      this.state.lines.push(line);
      // Objects come and go, so a server that built the state anew would number them otherwise.
      const { notes } = this.state.players.get(client.sessionId);
      if (notes.push(new Note({ line })) > 3) notes.shift();
    });
  }

  onJoin(client, { who }) {
    this.state.players.set(client.sessionId, new Player({ who }));
    client.send("welcome");
  }

  onDrop(client) {
    this.allowReconnection(client, 30).catch(() => {});
  }

  onLeave(client) {
    this.state.players.delete(client.sessionId);
  }
}
