// A server for the host of release 0.2.0, and an authorizer for its gateway. It prints a line for each
// header that it is sent. A session's state is a text, and a POST adds to it.
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { WebSocketServer } from "ws";

const { PORT, SOJOURN_STATE_PATH, SOJOURN_REPORT_URL } = process.env;
const states = new Map();

function tell(where, request) {
  for (const name of Object.keys(request.headers)) console.log(`header ${where} ${name}`);
}

async function state(request, response, name) {
  const { method, headers } = request;
  tell(`state-${method}`, request);
  if (method === "PUT") states.set(name, await text(request));
  if (method === "DELETE") states.delete(name);
  if (method === "PUT" || headers["sojourn-freezing"]) response.setHeader("Sojourn-Paused", "true");
  response.end(method === "GET" ? states.get(name) : "");
}

async function client(request, response, name) {
  tell("request", request);
  const body = await text(request);
  if (request.url.endsWith("/report")) {
    const answer = await fetch(`${SOJOURN_REPORT_URL}/${name}`, { method: "POST", body });
    return response.writeHead(answer.status).end();
  }
  if (request.method === "POST") states.set(name, states.get(name) + body);
  response.end(states.get(name));
}

const server = createServer((request, response) => {
  if (request.url.startsWith(SOJOURN_STATE_PATH)) return state(request, response, request.url.split("/")[2]);
  if (request.url !== "/may") return client(request, response, request.headers["sojourn-session"]);
  tell("authorizer", request);
  response.setHeader("Content-Type", "application/json");
  response.end(JSON.stringify({ headers: { "Sojourn-User": "ada" } }));
});

new WebSocketServer({ server }).on("connection", (_, request) => tell("socket", request));
server.listen(PORT, "127.0.0.1");
