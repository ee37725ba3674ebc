// The three routes and no more, for servers that do not use the package.

import { buffer } from "node:stream/consumers";

export const keyOf = (request) => decodeURIComponent(request.headers["sojourn-key"]);
export const isForState = (request) => request.url.startsWith(process.env.SOJOURN_STATE_PATH);

/** `handlers` has PUT, GET and DELETE, each of which is given the key and the body. */
export function routes(handlers) {
  return async (request, response) => {
    if (!isForState(request)) return response.end();
    const body = await buffer(request);
    const answer = await handlers[request.method](keyOf(request), body.length > 0 ? body : undefined);
    return response.end(request.method === "GET" ? answer : "");
  };
}

/** The handlers for sessions that are lists of lines. */
export const listsIn = (lists) => ({
  PUT: (key, saved) => lists.set(key, JSON.parse(saved ?? "[]")),
  GET: (key) => JSON.stringify(lists.get(key)),
  DELETE: (key) => lists.delete(key),
});
