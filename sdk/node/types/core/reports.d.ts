/**
 * What stays true until it is said otherwise, and so has to be said again to each host.
 * @typedef {object} Standing
 * @property {number} [load]
 * @property {boolean} [busy]
 * @property {true} [finished]
 */
/** What one session tells its host. */
export class Reports {
    /**
     * @param {string} name
     * @param {Standing | undefined} standing
     */
    constructor(name: string, standing: Standing | undefined);
    /** @type {Standing | undefined} */
    standing: Standing | undefined;
    /** @param {Standing} fields */
    set(fields: Standing): Promise<void>;
    /** @param {Record<string, unknown>} report */
    send(report: Record<string, unknown>): Promise<void>;
    noteChange(): void;
    /** A host takes reports only while the session is running on it. */
    start(): void;
    stop(): void;
    #private;
}
/**
 * What stays true until it is said otherwise, and so has to be said again to each host.
 */
export type Standing = {
    load?: number | undefined;
    busy?: boolean | undefined;
    finished?: true | undefined;
};
