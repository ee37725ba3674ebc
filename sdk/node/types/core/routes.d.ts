/**
 * @param {{headers: import("node:http").IncomingHttpHeaders | Headers}} request
 * @param {string} name
 */
export function header({ headers }: {
    headers: import("node:http").IncomingHttpHeaders | Headers;
}, name: string): string | undefined;
/** @param {IncomingMessage} request */
export function isResumed(request: IncomingMessage): boolean;
/**
 * A host of release 0.2 gives no id to a socket that came by no gateway.
 * @param {IncomingMessage} request
 */
export function connectionId(request: IncomingMessage): string;
/** @param {IncomingMessage} request */
export function urlOf(request: IncomingMessage): URL;
/**
 * @param {Duplex} socket
 * @param {string} status
 */
export function refuseUpgrade(socket: Duplex, status: string): void;
/**
 * @param {ServerResponse} response
 * @param {Answer} answer
 */
export function respond(response: ServerResponse, { status, headers, body }: Answer): void;
export class Routes {
    /**
     * @param {Server} server
     * @param {import("./resident.js").Adapter} adapter
     * @param {Interceptors} [interceptors]
     */
    constructor(server: Server, adapter: import("./resident.js").Adapter, interceptors?: Interceptors);
    /** @type {Sessions} */
    sessions: Sessions;
    /** @param {Parameters<typeof header>[0]} request */
    of(request: Parameters<typeof header>[0]): Resident | undefined;
    /** @param {string} key */
    get(key: string): Resident | undefined;
    #private;
}
/**
 * An adapter sees clients' requests before the server does. It returns true if it has dealt with one.
 */
export type Interceptors = {
    request?: ((request: IncomingMessage, response: ServerResponse) => boolean) | undefined;
    upgrade?: ((request: IncomingMessage, socket: Duplex, head: Buffer) => boolean) | undefined;
};
/**
 * The sessions that are on this server.
 */
export type Sessions<State = any> = {
    /**
     *   The session that a request is for. A probe, for one, is for none.
     */
    of: (request: {
        headers: import("node:http").IncomingHttpHeaders | Headers;
    }) => Session<State> | undefined;
    get: (key: string) => Session<State> | undefined;
    all: () => Session<State>[];
};
export type Answer = {
    status: number;
    headers?: Record<string, string>;
    body?: Uint8Array | string;
};
import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import type { ServerResponse } from "node:http";
import { Resident } from "./resident.js";
import type { Server } from "node:http";
import type { Session } from "./session.js";
