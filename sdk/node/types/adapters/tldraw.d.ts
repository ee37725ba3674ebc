/**
 * @param {Server} server
 * @param {import("ws").WebSocketServer} sockets
 * @param {Options} [options]
 * @returns {import("../core/routes.js").Sessions<Room>}
 */
export function movable(server: Server, sockets: import("ws").WebSocketServer, { room: makeRoom, authorize }?: Options): import("../core/routes.js").Sessions<Room>;
export type Room = TLSocketRoom<any, any>;
export type Access = {
    isReadonly?: boolean;
    objectAccess?: "read" | "write";
    meta?: unknown;
};
export type Options = {
    /**
     * Makes the room, for a schema or hooks of your own. A new session has no snapshot.
     */
    room?: ((snapshot: RoomSnapshot | undefined, session: Session) => Room | Promise<Room>) | undefined;
    /**
     * Says what a socket may do, when it opens and after each move. Throw to refuse it.
     */
    authorize?: ((request: IncomingMessage, session: Session<Room>) => Access | void | Promise<Access | void>) | undefined;
};
/**
 * What is noted of a socket. It has no snapshot until its client has said `connect`.
 */
export type Kept = {
    sessionId: string;
    snapshot: SessionStateSnapshot | null;
    chunks: string[];
};
import type { Server } from "node:http";
import { TLSocketRoom } from "@tldraw/sync-core";
import type { RoomSnapshot } from "@tldraw/sync-core";
import type { Session } from "../core/session.js";
import type { IncomingMessage } from "node:http";
import type { SessionStateSnapshot } from "@tldraw/sync-core";
