/**
 * @param {Server} server
 * @param {{keyOf?: (documentName: string) => string}} [options] `keyOf` gives the key of the session that a
 *   document belongs to. By default that is the document's name.
 * @returns {import("../core/routes.js").Sessions<unknown>}
 */
export function movable(server: Server, { keyOf }?: {
    keyOf?: (documentName: string) => string;
}): import("../core/routes.js").Sessions<unknown>;
/**
 * A session's documents by name, each with what came for it until Hocuspocus has loaded it.
 */
export type Documents = Map<string, {
    update?: string;
    awareness?: string;
}>;
/**
 * What is noted of one document that a socket has open.
 */
export type Kept = {
    name: string;
    login: string;
    clients: number[];
};
import type { Server } from "@hocuspocus/server";
