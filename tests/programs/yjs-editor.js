// Stock y-websocket clients, which know nothing of a document until its server tells them.
//
//   URL add DOCUMENT=TEXT...   adds to each document, and prints them all as a second client has heard them
//   URL watch DOCUMENT         prints the document whenever it changes, and "closed" whenever its socket does
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";
import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

const [url, verb, ...rest] = process.argv.slice(2);

async function open(name) {
  const doc = new Y.Doc();
  const provider = new WebsocketProvider(url, name, doc, { WebSocketPolyfill: WebSocket, disableBc: true });
  while (!provider.synced) await sleep(20);
  return { provider, text: doc.getText() };
}

async function add(edit) {
  const [name, addition] = edit.split("=");
  const [writer, reader] = await Promise.all([open(name), open(name)]);
  writer.text.insert(writer.text.length, addition);
  while (!reader.text.toString().endsWith(addition)) await sleep(20);
  return reader.text.toString();
}

if (verb === "watch") {
  const { provider, text } = await open(rest[0]);
  provider.on("connection-close", () => console.log("closed"));
  text.observe(() => console.log(text.toString()));
  console.log(text.toString());
} else {
  setTimeout(() => {
    throw new Error("the documents did not arrive within a minute");
  }, 60_000);
  console.log(JSON.stringify(await Promise.all(rest.map(add))));
  process.exit(0);
}
