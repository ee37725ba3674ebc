"""A server for `sojourn host` in the manner of Django: it reads a body by its Content-Length, and
makes rooms on demand. It runs under gunicorn, or by itself on http.server, where its states have
no length. A room is the lines that were posted to it.
"""

import os
from wsgiref.simple_server import make_server

rooms = {}
# For each of the next states: after how many lines it breaks off.
breaks = []


def lines_of(room):
    limit = breaks.pop(0) if breaks else None
    for number, line in enumerate(room):
        if number == limit:
            raise RuntimeError("the state breaks off")
        yield line


def application(environ, start_response):
    path, method = environ["PATH_INFO"], environ["REQUEST_METHOD"]
    name = environ.get("HTTP_SOJOURN_SESSION")
    body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
    start_response("200 OK", [])
    if path == "/break":
        breaks.extend(int(limit) for limit in body.split())
    if name is None:
        return [str(os.getpid()).encode()]
    room = rooms.setdefault(name, [])
    if not path.startswith(os.environ["SOJOURN_STATE_PATH"]):
        if method == "POST":
            room.append(body + b"\n")
        return [str(len(room)).encode()]
    if method == "PUT":
        room[:] = body.splitlines(keepends=True)
    if method == "DELETE":
        del rooms[name]
    return lines_of(room) if method == "GET" else [b""]


if __name__ == "__main__":
    make_server("127.0.0.1", int(os.environ["PORT"]), application).serve_forever()
