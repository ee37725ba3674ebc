/**
 * @typedef {object} Timer
 * @property {() => void} fire
 * @property {number | undefined} period
 * @property {number} remaining In milliseconds, as of `since`.
 * @property {number} since
 * @property {NodeJS.Timeout} [handle]
 */
/** Timers whose time passes only while they are running. They are made stopped. */
export class Timers {
    /**
     * @param {number} delay
     * @param {number | undefined} period
     * @param {() => void} fire
     * @returns {() => void} Cancels the timer.
     */
    add(delay: number, period: number | undefined, fire: () => void): () => void;
    start(): void;
    stop(): void;
    #private;
}
export type Timer = {
    fire: () => void;
    period: number | undefined;
    /**
     * In milliseconds, as of `since`.
     */
    remaining: number;
    since: number;
    handle?: NodeJS.Timeout | undefined;
};
