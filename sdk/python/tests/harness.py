"""A host and its clients, played in memory against an ASGI application."""

import asyncio
import json
import os
import unittest
from dataclasses import dataclass
from unittest import mock

from sojourn import Sessions


async def until(condition):
    async def poll():
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    await asyncio.wait_for(poll(), 30)


async def settle():
    """Lets everything happen that is not waiting for something."""
    for _ in range(5):
        await asyncio.sleep(0.002)


def scope(kind, path, headers):
    encoded = [(f"sojourn-{name}".encode(), str(value).encode()) for name, value in headers.items()]
    return {"type": kind, "path": path, "headers": encoded}


@dataclass
class Answer:
    status: int
    headers: dict
    body: bytes

    @property
    def state(self):
        return json.loads(self.body.split(b"\n")[0])


class Socket:
    def __init__(self, app, headers):
        self.events = []
        self.is_reading = asyncio.Event()
        self.is_reading.set()
        self._input = asyncio.Queue()
        self._input.put_nowait({"type": "websocket.connect"})
        self.handler = asyncio.create_task(app(scope("websocket", "/", headers), self._input.get, self._send))

    @property
    def is_accepted(self):
        return self.events[0]["type"] == "websocket.accept"

    @property
    def heard(self):
        return [event["text"] for event in self.events if event["type"] == "websocket.send"]

    @property
    def close_code(self):
        return self.events[-1].get("code")

    def say(self, text):
        self._input.put_nowait({"type": "websocket.receive", "text": text})

    async def close(self):
        self._input.put_nowait({"type": "websocket.disconnect", "code": 1001})
        await self.handler

    async def _send(self, event):
        await self.is_reading.wait()
        self.events.append(event)


class Server:
    """Its application accepts sockets, and gives each of their messages to `on_message`."""

    def __init__(self, on_message=None, app=None, **options):
        self.left = []
        defaults = {"create": lambda _: [], "leave": lambda _, gone: self.left.append((gone.id, gone.data))}
        self.sessions = Sessions(**{"sockets": "resume", **defaults, **options})
        self.app = self.sessions.movable(app or self._app)
        self._on_message = on_message or self._log

    @property
    def session(self):
        return self.sessions.all()[0]

    async def request(self, method, path, body=b"", abandoned=None, **headers):
        chunks = [
            {"type": "http.request", "body": body[:3], "more_body": True},
            {"type": "http.request", "body": body[3:]},
        ]
        sent = []

        async def receive():
            if chunks:
                return chunks.pop(0)
            await (abandoned or asyncio.Event()).wait()
            return {"type": "http.disconnect"}

        async def send(event):
            sent.append(event)

        await self.app({**scope("http", path, headers), "method": method}, receive, send)
        if not sent:
            return None
        head = {name.decode(): value.decode() for name, value in sent[0]["headers"]}
        return Answer(sent[0]["status"], head, sent[1]["body"])

    async def call(self, method, body=b"", **headers):
        return await self.request(method, "/secret/room-1", body, **headers)

    async def run(self, body=b""):
        await self.call("PUT", body)
        await self.call("POST")
        return self

    async def freeze(self, messages=0, abandoned=None):
        return await self.call("GET", freezing="true", messages=messages, abandoned=abandoned)

    async def connect(self, id, **headers):
        socket = Socket(self.app, {"session": "room-1", "connection": id, **headers})
        await until(lambda: socket.events)
        return socket

    async def _app(self, scope, receive, send):
        session = self.sessions.of(scope)
        await receive()
        await send({"type": "websocket.accept"})
        while (event := await receive())["type"] == "websocket.receive":
            await self._on_message(session, self.sessions.connection(scope), event["text"])

    @staticmethod
    async def _log(session, _, text):
        await asyncio.sleep(0.002)
        session.state.append(text)
        session.broadcast(text)


class Case(unittest.IsolatedAsyncioTestCase):
    """Has the environment that the host gives. Reports are answered with `statuses`, and then with 204."""

    async def asyncSetUp(self):
        asyncio.get_running_loop().set_debug(False)
        self.reports = []
        self.statuses = []
        listener = await asyncio.start_server(self._take_report, "127.0.0.1", 0)
        self.addCleanup(listener.close)
        url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}/reports"
        environment = mock.patch.dict(os.environ, SOJOURN_STATE_PATH="/secret", SOJOURN_REPORT_URL=url)
        environment.start()
        self.addCleanup(environment.stop)

    async def _take_report(self, reader, writer):
        try:
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"POST /reports/room-1 "), head
            self.reports.append(json.loads(await reader.readuntil(b"}")))
            writer.write(b"HTTP/1.1 %d Status\r\n\r\n" % (self.statuses.pop(0) if self.statuses else 204))
        except (asyncio.CancelledError, asyncio.IncompleteReadError):
            pass  # The test has ended.
        finally:
            writer.close()
