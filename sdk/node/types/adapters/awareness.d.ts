/** @import { Awareness } from "y-protocols/awareness" */
/** @param {Awareness} awareness */
export function saveAwareness(awareness: Awareness): string | undefined;
/**
 * @param {Awareness} awareness
 * @param {string | undefined} saved
 */
export function loadAwareness(awareness: Awareness, saved: string | undefined): void;
import type { Awareness } from "y-protocols/awareness";
