/** @import { Resident } from "../core/resident.js" */
/**
 * @typedef {object} Seat
 * @property {string} sessionId
 * @property {string} reconnectionToken
 * @property {unknown} auth
 * @property {unknown} userData
 * @property {number | null} [until] When its time to come back ends, if it had dropped. Null is never.
 */
export class MovableRoom {
    /**
     * @param {Resident} resident
     * @param {{isKnown: boolean, reconnectionSeconds: number}} options
     */
    constructor(resident: Resident, { isKnown, reconnectionSeconds }: {
        isKnown: boolean;
        reconnectionSeconds: number;
    });
    /** Clients that are taking their seats on a resumed socket, by their ids. @type {Set<string>} */
    resuming: Set<string>;
    /** @type {any} */
    room: any;
    /**
     * @param {string} roomName
     * @param {Buffer | undefined} saved
     */
    load(roomName: string, saved: Buffer | undefined): Promise<void>;
    /** @param {boolean} isMove */
    save(isMove: boolean): string;
    flush(): void;
    /** @param {string} sessionId */
    tokenOf(sessionId: string): string | undefined;
    /**
     * A client did not follow the room, so for the room it has dropped.
     * @param {string} sessionId
     */
    drop(sessionId: string): Promise<void>;
    #private;
}
export type Seat = {
    sessionId: string;
    reconnectionToken: string;
    auth: unknown;
    userData: unknown;
    /**
     * When its time to come back ends, if it had dropped. Null is never.
     */
    until?: number | null | undefined;
};
import type { Resident } from "../core/resident.js";
