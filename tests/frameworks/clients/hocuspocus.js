import { HocuspocusProvider } from "@hocuspocus/provider";
import { Doc } from "yjs";
import { token } from "../scene.js";
import { watch } from "./y-document.js";

export function connect({ address, key, who }, on) {
  const document = new Doc();
  const provider = new HocuspocusProvider({
    url: `ws://${address}/rooms/${key}`,
    name: key,
    document,
    token,
    onClose: on.closed,
    onStateless: () => on.greeted([]),
  });
  const socket = provider.configuration.websocketProvider;
  return {
    ...watch(document, provider.awareness, who, on),
    isUp: () => provider.isSynced && socket.status === "connected",
    leave: () => socket.disconnect(),
  };
}
