// This one has its routes from the package's core, as the manual suggests for a framework with no adapter.

import { EventEmitter, on } from "node:events";
import { createServer } from "node:http";
import { movable } from "@sojourn/server";
import { buildSchema } from "graphql";
import { useServer } from "graphql-ws/use/ws";
import { WebSocketServer } from "ws";

const server = createServer();
const sessions = movable(server, { create: () => [] });
const news = new EventEmitter();

const schema = buildSchema(`
  type Query { history: [String] }
  type Mutation { say(line: String): Boolean }
  type Subscription { said: String }
`);
const roots = {
  query: { history: (_, session) => session.state },
  mutation: {
    say({ line }, session) {
      session.state.push(line);
      return news.emit(session.name, line);
    },
  },
  subscription: {
    async *said(_, session) {
      for await (const [said] of on(news, session.name)) yield { said };
    },
  },
};
useServer({ schema, roots, context: ({ extra }) => sessions.of(extra.request) }, new WebSocketServer({ server }));
server.listen(process.env.PORT, "127.0.0.1");
