/**
 * What a link needs of its session.
 * @typedef {object} Owner
 * @property {import("./work.js").Work} work
 * @property {() => boolean} takesInput
 * @property {() => void} onMessage
 * @property {(link: Link) => void} onClosed
 */
/**
 * @typedef {object} Wire
 * @property {import("node:events").EventEmitter & {pause?(): void, resume?(): void}} emitter
 * @property {string} messageEvent
 * @property {() => void} close Closes it so that its client connects again.
 */
/**
 * Stands between one connection and those who listen to it. They hear its messages and its close in
 * order, and only while the session is running: not before the other sockets are back, and not after
 * the state has been taken. That is why a move is never mistaken for a client that has left.
 */
export class Link {
    /**
     * @param {string} id
     * @param {Wire} wire
     * @param {Owner} owner
     */
    constructor(id: string, { emitter, messageEvent, close }: Wire, owner: Owner);
    /**
     * What the next server needs to know of it. Nothing is noted if that is undefined.
     * @type {(isMove: boolean) => unknown}
     */
    describe: (isMove: boolean) => unknown;
    /** @type {() => boolean} */
    canResume: () => boolean;
    id: string;
    close: () => void;
    /**
     * Runs `task` in its turn among the messages.
     * @param {() => unknown} task
     */
    enqueue(task: () => unknown): void;
    /**
     * Runs a handler of the user's now. The next message waits for it, and so does a move.
     * @param {() => unknown} handler
     * @param {(error: unknown) => void} [onFailure]
     */
    handle(handler: () => unknown, onFailure?: (error: unknown) => void): void;
    /**
     * Has a move wait for `result`, if that is a promise.
     * @template T
     * @param {T} result
     * @returns {T}
     */
    track<T>(result: T): T;
    /**
     * Wraps a listener that a framework calls and does not wait for, so that a move does.
     * @param {(...values: any[]) => unknown} listener
     * @returns {(...values: any[]) => unknown}
     */
    tracking(listener: (...values: any[]) => unknown): (...values: any[]) => unknown;
    /**
     * Has the listeners hear, at once, a message that the client has not sent.
     * @param {unknown} message
     */
    inject(message: unknown): void;
    pump(): void;
    /** The session is gone. Its framework hears the close at once, so that it can tidy up. */
    drop(): void;
    #private;
}
/**
 * What a link needs of its session.
 */
export type Owner = {
    work: import("./work.js").Work;
    takesInput: () => boolean;
    onMessage: () => void;
    onClosed: (link: Link) => void;
};
export type Wire = {
    emitter: import("node:events").EventEmitter & {
        pause?(): void;
        resume?(): void;
    };
    messageEvent: string;
    /**
     * Closes it so that its client connects again.
     */
    close: () => void;
};
