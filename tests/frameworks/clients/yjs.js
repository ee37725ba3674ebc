import { WebsocketProvider } from "y-websocket";
import { Doc } from "yjs";
import { token } from "../scene.js";
import { watch } from "./y-document.js";

export function connect({ address, key, who }, on) {
  const document = new Doc();
  const provider = new WebsocketProvider(`ws://${address}/rooms`, key, document, { params: { token: token() }, disableBc: true });
  provider.on("connection-close", () => {
    provider.params.token = token();
    on.closed();
  });
  // A client answers each server's greeting with whatever that lacks, which would hide a loss.
  const [sync] = provider.messageHandlers;
  provider.messageHandlers[0] = (encoder, decoder, ...rest) => {
    const isGreeting = decoder.arr[decoder.pos] === 0;
    if (!isGreeting || !provider.synced) sync(encoder, decoder, ...rest);
  };
  return {
    ...watch(document, provider.awareness, who, on),
    isUp: () => provider.synced,
    // With no goodbye, so that it is the server which has to know whose presence ends.
    leave() {
      provider.shouldConnect = false;
      provider.ws.close();
    },
  };
}
