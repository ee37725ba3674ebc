/**
 * Tells the server's author of something that no caller is there to hear of.
 * @param {string} text
 * @param {unknown} [cause]
 */
export function warn(text: string, cause?: unknown): void;
