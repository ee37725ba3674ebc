// Yjs keeps who is present, and their cursors, beside a document and not in it.

import { applyAwarenessUpdate, encodeAwarenessUpdate } from "y-protocols/awareness";
import { fromBase64, toBase64 } from "../core/format.js";

/** @import { Awareness } from "y-protocols/awareness" */

/** @param {Awareness} awareness */
export function saveAwareness(awareness) {
  const clients = Array.from(awareness.getStates().keys());
  return clients.length > 0 ? toBase64(encodeAwarenessUpdate(awareness, clients)) : undefined;
}

/**
 * @param {Awareness} awareness
 * @param {string | undefined} saved
 */
export function loadAwareness(awareness, saved) {
  if (saved) applyAwarenessUpdate(awareness, fromBase64(saved), null);
}
