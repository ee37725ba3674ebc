/**
 * @template State, [Data=any]
 * @param {Server} server
 * @param {WebSocketServer} sockets
 * @param {import("../core/state.js").StateOptions<State> & Handlers<State, Data>} options
 * @returns {import("../core/routes.js").Sessions<State>}
 */
export function movable<State, Data = any>(server: Server, sockets: WebSocketServer, options: import("../core/state.js").StateOptions<State> & Handlers<State, Data>): import("../core/routes.js").Sessions<State>;
/**
 * The clients that are in a session.
 * @template State
 * @param {Session<State>} session
 * @returns {Connection<State>[]}
 */
export function connections<State>(session: Session<State>): Connection<State>[];
/**
 * Sends a message to each client of a session.
 * @param {Session} session
 * @param {string | Uint8Array} message
 * @param {{except?: Connection}} [options]
 */
export function broadcast(session: Session, message: string | Uint8Array, { except }?: {
    except?: Connection;
}): void;
/**
 * One client, from when it joins until it leaves, on however many servers.
 */
export type Connection<State = any, Data = any> = {
    id: string;
    session: Session<State>;
    /**
     * Its own state, which moves with it as JSON. It begins as `{}`.
     */
    data: Data;
    socket: WebSocket;
    request: IncomingMessage;
};
/**
 * Each may be async. A connection's handlers run one at a time, and a move waits for them.
 */
export type Handlers<State, Data> = {
    /**
     * A client has connected. Throw to close it.
     */
    join?: ((connection: Connection<State, Data>) => unknown) | undefined;
    /**
     * It has followed its session here.
     * Return false to decline it, so that it has to connect again.
     */
    resume?: ((connection: Connection<State, Data>) => unknown) | undefined;
    message?: ((connection: Connection<State, Data>, message: RawData, isBinary: boolean) => unknown) | undefined;
    /**
     * It has closed, or did not come back after a move or a crash.
     */
    leave?: ((connection: Pick<Connection<State, Data>, "id" | "session" | "data">) => unknown) | undefined;
};
import type { Server } from "node:http";
import type { WebSocketServer } from "ws";
import type { Session } from "../core/session.js";
import type { WebSocket } from "ws";
import type { IncomingMessage } from "node:http";
import type { RawData } from "ws";
