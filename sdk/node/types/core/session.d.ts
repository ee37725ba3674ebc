/**
 * One room, call or document, for as long as it is on this server.
 * @template [State=any]
 */
export class Session<State = any> {
    /**
     * @param {{name: string, key: string, parameters: Record<string, string>}} identity
     * @param {{
     *   timers: import("./timers.js").Timers,
     *   work: import("./work.js").Work,
     *   reports: import("./reports.js").Reports,
     * }} parts
     */
    constructor({ name, key, parameters }: {
        name: string;
        key: string;
        parameters: Record<string, string>;
    }, parts: {
        timers: import("./timers.js").Timers;
        work: import("./work.js").Work;
        reports: import("./reports.js").Reports;
    });
    /** Your own id for it, such as the room in the URL. */
    key: string;
    /** The name of its Session in Kubernetes. */
    name: string;
    /**
     * Its `spec.parameters`.
     * @type {Record<string, string>}
     */
    parameters: Record<string, string>;
    /** Goes up with each new owner. Give it to your own database, to keep a former owner out. */
    fence: bigint;
    /** What `create` or `load` returned. */
    state: State;
    /** It has moved, gone to sleep or ended. Its clients have not necessarily left. */
    isGone: boolean;
    /**
     * Like `setInterval`, but it stands still during a move and ends when the session is gone.
     * @param {number} milliseconds
     * @param {() => unknown} callback
     * @returns {() => void} Cancels it.
     */
    every(milliseconds: number, callback: () => unknown): () => void;
    /**
     * The same for `setTimeout`.
     * @param {number} milliseconds
     * @param {() => unknown} callback
     * @returns {() => void} Cancels it.
     */
    after(milliseconds: number, callback: () => unknown): () => void;
    /**
     * Has a move wait for `promise`.
     * @template {PromiseLike<unknown>} P
     * @param {P} promise
     * @returns {P}
     */
    track<P extends PromiseLike<unknown>>(promise: P): P;
    /**
     * Says how much the session weighs, for a pool with `loadFrom: Reported`.
     * @param {number} load
     */
    setLoad(load: number): Promise<void>;
    /**
     * A busy session is not idle, even with no client.
     * @param {boolean} busy
     */
    setBusy(busy: boolean): Promise<void>;
    /** Asks for a save after a change that no request, message or timer of the session made. */
    changed(): Promise<void>;
    /** Ends the session for good. Its sockets close, and its Session and its saves are deleted. */
    finish(): Promise<void>;
    /**
     * Has the host close one socket, by its `Sojourn-Connection`, or else all of them.
     * @param {{connection?: string, code?: number, reason?: string}} [which]
     */
    disconnect({ connection, code, reason }?: {
        connection?: string;
        code?: number;
        reason?: string;
    }): Promise<void>;
    #private;
}
