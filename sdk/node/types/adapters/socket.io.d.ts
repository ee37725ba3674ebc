/**
 * @template State
 * @param {Server} io It has to be attached to an HTTP server already.
 * @param {import("../core/state.js").StateOptions<State> & Handlers<State>} options
 * @returns {import("../core/routes.js").Sessions<State>}
 */
export function movable<State>(io: Server, options: import("../core/state.js").StateOptions<State> & Handlers<State>): import("../core/routes.js").Sessions<State>;
/**
 * One client's connection, which carries a socket for each namespace.
 */
export type Engine = Socket["conn"];
/**
 * What is noted of a connection. A save has only its sockets' names and data.
 */
export type Kept = {
    sockets: KeptSocket[];
    /**
     * Those of its first request.
     */
    headers: import("node:http").IncomingHttpHeaders;
    /**
     * The messages so far of a packet with attachments.
     */
    parts: (string | {
        binary: string;
    })[];
};
export type Handlers<State> = {
    /**
     * A socket has not come back after a move or a crash, so there is no `disconnect` event for it.
     */
    missing?: ((session: Session<State>, socket: {
        id: string;
        namespace: string;
        data: any;
    }) => unknown) | undefined;
};
import type { Server } from "socket.io";
import type { Socket } from "socket.io";
import type { KeptSocket } from "./socket.io-internals.js";
import type { Session } from "../core/session.js";
