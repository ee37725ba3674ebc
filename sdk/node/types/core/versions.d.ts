/**
 * Whether a framework is of a series whose private parts an adapter is known to fit. If it is not, the
 * adapter leaves those alone, and the framework's clients connect again at each move.
 * @param {string} name
 * @param {string} series Such as "4.8".
 */
export function isKnown(name: string, series: string): boolean;
