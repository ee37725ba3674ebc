// A server for `sojourn host` that answers 404 for every room whose key begins with "junk".
import { createServer } from "node:http";

const { PORT, SOJOURN_STATE_PATH } = process.env;

createServer((request, response) => {
  request.resume().on("end", () => {
    if (request.url.startsWith(SOJOURN_STATE_PATH)) return response.end(request.method === "GET" ? "{}" : "");
    response.statusCode = request.url.startsWith("/rooms/junk") ? 404 : 200;
    response.end();
  });
}).listen(PORT, "127.0.0.1");
