/**
 * Serves Yjs on `sockets`. It calls `setupWSConnection`, so do not call that yourself.
 * @param {import("node:http").Server} server
 * @param {import("ws").WebSocketServer} sockets
 * @returns {import("../core/routes.js").Sessions<import("yjs").Doc>}
 */
export function movable(server: import("node:http").Server, sockets: import("ws").WebSocketServer): import("../core/routes.js").Sessions<import("yjs").Doc>;
