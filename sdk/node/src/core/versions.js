import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { warn } from "./log.js";

/**
 * Whether a framework is of a series whose private parts an adapter is known to fit. If it is not, the
 * adapter leaves those alone, and the framework's clients connect again at each move.
 * @param {string} name
 * @param {string} series Such as "4.8".
 */
export function isKnown(name, series) {
  const version = versionOf(name);
  if (version?.startsWith(`${series}.`)) return true;
  warn(`sockets will close at each move: resuming them needs ${name} ${series}, and this is ${version ?? "unknown"}`);
  return false;
}

/**
 * Not every package exports its package.json, so this looks for the file.
 * @param {string} name
 * @returns {string | undefined}
 */
function versionOf(name) {
  let path;
  try {
    path = createRequire(import.meta.url).resolve(name);
  } catch {
    return undefined;
  }
  while (path !== dirname(path)) {
    path = dirname(path);
    try {
      const found = JSON.parse(readFileSync(join(path, "package.json"), "utf8"));
      if (found.name === name) return found.version;
    } catch {
      // It is further up.
    }
  }
  return undefined;
}
