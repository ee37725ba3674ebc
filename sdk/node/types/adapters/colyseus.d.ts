/**
 * @param {Server} server It has to have been given a WebSocketTransport.
 * @param {Options} options
 * @returns {import("../core/routes.js").Sessions<Room>}
 */
export function movable(server: Server, options: Options): import("../core/routes.js").Sessions<Room>;
export type Options = {
    /**
     * The name under which the room's class is defined.
     */
    room: string | ((session: Session) => string);
    /**
     * How long a seat is kept after a crash. The default is 30.
     */
    reconnectionSeconds?: number | undefined;
};
/**
 * What is noted of a socket: its seat, and the messages that wait for its client to finish joining.
 */
export type Kept = {
    sessionId: string;
    unsent: string[];
};
import type { Server } from "@colyseus/core";
import type { Room } from "@colyseus/core";
import type { Session } from "../core/session.js";
