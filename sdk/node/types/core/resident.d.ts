/**
 * What differs from one framework to the next.
 * @typedef {object} Adapter
 * @property {"resume" | "reconnect"} sockets
 * @property {number} [closeCode] The code after which its clients connect again.
 * @property {(resident: Resident, state: Buffer | undefined, notes: any) => unknown} load Sets `session.state`.
 * @property {(session: Session, isMove: boolean) => string | Uint8Array | Promise<string | Uint8Array>} save
 * @property {(session: Session, isMove: boolean) => unknown} [notes] For `load`, beside the state.
 * @property {(resident: Resident) => unknown} [flush] Sends what the framework is holding back.
 * @property {(session: Session, kept: any) => unknown} [missing] A connection has not come back.
 * @property {(session: Session) => unknown} [unload]
 */
export class Resident {
    /**
     * @param {{name: string, key: string, parameters: Record<string, string>}} identity
     * @param {Adapter} adapter
     */
    constructor(identity: {
        name: string;
        key: string;
        parameters: Record<string, string>;
    }, adapter: Adapter);
    /** @type {"arriving" | "running" | "freezing" | "frozen" | "gone"} */
    phase: "arriving" | "running" | "freezing" | "frozen" | "gone";
    /** Until it has, nothing has happened here that a resumed client needs to hear of. */
    hasStarted: boolean;
    /** @type {Set<Link>} */
    links: Set<Link>;
    work: Work;
    session: Session<any>;
    /** @param {Buffer} body */
    load(body: Buffer): Promise<void>;
    /**
     * Takes a connection into the session.
     * @param {string} id
     * @param {import("./link.js").Wire} wire
     */
    link(id: string, wire: import("./link.js").Wire): Link;
    /**
     * What the last server noted of a connection, if that can be resumed.
     * @param {string} id
     */
    kept(id: string): any;
    /**
     * Sets a connection up again. If `restore` cannot, or is too slow, the connection is declined: it is
     * closed, and counts as missing. The session does not start until that is known.
     * @param {Link} link
     * @param {(kept: any) => boolean | Promise<boolean>} restore
     */
    resume(link: Link, restore: (kept: any) => boolean | Promise<boolean>): Promise<boolean>;
    start(): Promise<void>;
    /**
     * Brings the session to rest, and gives its state for a move.
     * @param {AbortSignal} abandoned The host has stopped waiting, and so will not start the session again.
     */
    freeze(abandoned: AbortSignal): Promise<Buffer<ArrayBufferLike>>;
    /** @param {boolean} isMove */
    save(isMove: boolean): Promise<Buffer<ArrayBufferLike>>;
    remove(): Promise<void>;
    #private;
}
/**
 * What differs from one framework to the next.
 */
export type Adapter = {
    sockets: "resume" | "reconnect";
    /**
     * The code after which its clients connect again.
     */
    closeCode?: number | undefined;
    /**
     * Sets `session.state`.
     */
    load: (resident: Resident, state: Buffer | undefined, notes: any) => unknown;
    save: (session: Session, isMove: boolean) => string | Uint8Array | Promise<string | Uint8Array>;
    /**
     * For `load`, beside the state.
     */
    notes?: ((session: Session, isMove: boolean) => unknown) | undefined;
    /**
     * Sends what the framework is holding back.
     */
    flush?: ((resident: Resident) => unknown) | undefined;
    /**
     * A connection has not come back.
     */
    missing?: ((session: Session, kept: any) => unknown) | undefined;
    unload?: ((session: Session) => unknown) | undefined;
};
import { Link } from "./link.js";
import { Work } from "./work.js";
import { Session } from "./session.js";
