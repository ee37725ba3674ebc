import mqtt from "mqtt";

export function connect({ address, key, who }, on) {
  const client = mqtt.connect(`ws://${address}/rooms/${key}`, { clientId: who });
  client.on("message", (topic) => on.heard(topic.slice("lines/".length)));
  client.on("close", on.closed).on("error", () => {});
  client.subscribe("lines/#");
  return {
    isUp: () => client.connected,
    say: (line) => client.publish(`lines/${line}`, "said", { retain: true }),
    leave: () => client.end(),
  };
}
