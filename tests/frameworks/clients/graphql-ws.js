import { createClient } from "graphql-ws";

export function connect({ address, key }, on) {
  let isUp = false;
  const run = (query, next = () => {}) => client.subscribe({ query }, { next, error() {}, complete() {} });
  const client = createClient({
    url: `ws://${address}/rooms/${key}`,
    lazy: false,
    on: {
      connected() {
        isUp = true;
        run("{ history }", ({ data }) => on.greeted(data.history));
      },
      closed() {
        isUp = false;
        on.closed();
      },
    },
  });
  run("subscription { said }", ({ data }) => on.heard(data.said));
  return { isUp: () => isUp, say: (line) => run(`mutation { say(line: "${line}") }`), leave: () => client.dispose() };
}
