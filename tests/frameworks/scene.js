// What the clients' driver tells the servers, through files beside this one.

import { existsSync, rmSync, writeFileSync } from "node:fs";

const tokenFile = new URL("token", import.meta.url);
const crashFile = new URL("crash", import.meta.url);

export const token = () => (existsSync(tokenFile) ? "second" : "first");
export const expireToken = () => writeFileSync(tokenFile, "");
export const isValid = (given) => given === token();
export const crash = () => writeFileSync(crashFile, "");

/** Has this server killed when the driver says so, if it is the one with the session. */
export function crashOnDemand(sessions) {
  setInterval(() => {
    if (sessions.all().length === 0 || !existsSync(crashFile)) return;
    rmSync(crashFile);
    process.kill(process.pid, "SIGKILL");
  }, 50);
}

export const queryOf = (request) => new URL(request.url, "http://server").searchParams;
