// The client that tldraw's `useSync` makes, in as much of a browser as it asks for.

import { token } from "../scene.js";

Object.assign(globalThis, {
  window: Object.assign(new EventTarget(), { devicePixelRatio: 1, setTimeout, clearTimeout }),
  document: Object.assign(new EventTarget(), { hidden: false }),
  requestAnimationFrame: (draw) => setTimeout(draw, 16),
  cancelAnimationFrame: clearTimeout,
});
const [{ atom }, { Store }, sync, records] = await Promise.all(
  ["state", "store", "sync-core", "tlschema"].map((name) => import(`@tldraw/${name}`)),
);

export function connect({ address, key, who }, on) {
  const store = new Store({ schema: records.createTLSchema(), props: { defaultName: "" } });
  const socket = new sync.ClientWebSocketAdapter(() => `ws://${address}/rooms/${key}?sessionId=${who}&token=${token()}`);
  socket.onStatusChange(({ status }) => status === "online" || on.closed());
  const user = { userId: records.createUserId(who), userName: who, currentPageId: "page:page", chatMessage: who };
  const presence = atom("presence", records.InstancePresenceRecordType.create(user));
  const client = new sync.TLSyncClient({
    store,
    socket,
    presence,
    presenceMode: atom("mode", "full"),
    onLoad() {},
    onSyncError: on.closed,
  });
  store.listen(({ changes }) => {
    for (const { meta } of Object.values(changes.added)) if (meta?.line) on.heard(meta.line);
    for (const { userName } of Object.values(changes.removed)) if (userName) on.left(userName);
  });
  // By the chat message, which tldraw's own snapshot of a connection leaves out.
  const others = () => store.query.records("instance_presence").get().map(({ chatMessage }) => chatMessage);
  return {
    isUp: () => client.isConnectedToRoom,
    say(line) {
      store.put([records.PageRecordType.create({ name: line, index: "a1", meta: { line } })]);
      presence.update((former) => ({ ...former, lastActivityTimestamp: Date.now() }));
    },
    present: () => [who, ...others()],
    leave() {
      client.close();
      socket.close();
    },
  };
}
