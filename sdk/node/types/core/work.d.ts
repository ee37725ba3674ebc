/**
 * @param {any} value
 * @returns {value is PromiseLike<unknown>}
 */
export function isPromise(value: any): value is PromiseLike<unknown>;
/**
 * `Promise.withResolvers`, which Node 20 lacks.
 * @template T
 * @returns {{promise: Promise<T>, resolve: (value: T) => void}}
 */
export function deferred<T>(): {
    promise: Promise<T>;
    resolve: (value: T) => void;
};
/**
 * What a session has begun and not finished.
 *
 * This takes the place of counting up to `Sojourn-Messages`. The host asks for the state only after a
 * pong on each socket, so every message has been read by then, and is either handled or in here.
 * Unlike a count, that stays true when a socket breaks with messages unread.
 */
export class Work {
    constructor(patience?: number);
    /**
     * @param {PromiseLike<unknown>} promise
     * @param {object} [owner]
     */
    add(promise: PromiseLike<unknown>, owner?: object): void;
    /** The owners of the unfinished tasks. */
    owners(): Set<object | undefined>;
    /** @returns {Promise<boolean>} False if some tasks were given up as stuck. */
    settle(): Promise<boolean>;
    #private;
}
