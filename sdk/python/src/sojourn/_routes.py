"""The routes that the host calls."""

import asyncio
from typing import Generic
from urllib.parse import parse_qsl, unquote

from ._asgi import Answer, Receive, Scope, Send, disconnected, header, read_body
from ._format import unpack
from ._resident import Hooks, Resident
from ._session import State
from ._work import log

PAUSED = {"sojourn-paused": "true"}
UNKNOWN = "this server does not have that session"


def note_fence(resident: Resident[State], scope: Scope) -> None:
    resident.session.fence = max(resident.session.fence, int(header(scope, "sojourn-fence") or 0))


class Routes(Generic[State]):
    def __init__(self, hooks: Hooks[State], terms: dict[str, str]) -> None:
        self.by_name: dict[str, Resident[State]] = {}
        self.by_key: dict[str, Resident[State]] = {}
        self._hooks = hooks
        # The headers that tell the host what to do with the session's sockets.
        self._terms = terms

    async def serve(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            body = await read_body(receive)
        except ConnectionResetError:
            return
        answer = asyncio.create_task(self._answer(name, scope, body))
        abandoned = asyncio.create_task(disconnected(receive))
        try:
            await asyncio.wait([answer, abandoned], return_when=asyncio.FIRST_COMPLETED)
        finally:
            abandoned.cancel()
            # A session that is half forgotten would be worse than a late answer.
            if scope["method"] != "DELETE":
                answer.cancel()
        await asyncio.wait([answer])
        if not answer.cancelled():
            await answer.result().send(send)

    async def _answer(self, name: str, scope: Scope, body: bytes) -> Answer:
        try:
            return await self._obey(name, scope, body)
        except Exception as error:
            log.exception("the host's %s for %s failed", scope["method"], name)
            return Answer(500, f"{type(error).__name__}: {error}".encode())

    async def _obey(self, name: str, scope: Scope, body: bytes) -> Answer:
        method = scope["method"]
        if method == "PUT":
            return await self._put(name, scope, body)
        if method == "DELETE":
            await self._remove(name)
            return Answer(200)
        resident = self.by_name.get(name)
        if resident is None:
            return Answer(404, UNKNOWN.encode())
        note_fence(resident, scope)
        if method == "POST":
            resident.start()
            return Answer(200)
        if method != "GET":
            return Answer(405, headers={"allow": "GET, PUT, POST, DELETE"})
        if header(scope, "sojourn-freezing") is None:
            return Answer(200, resident.save())
        return Answer(200, await resident.freeze(int(header(scope, "sojourn-messages") or 0)), PAUSED)

    async def _put(self, name: str, scope: Scope, body: bytes) -> Answer:
        await self._remove(name)
        key = unquote(header(scope, "sojourn-key") or name)
        parameters = dict(parse_qsl(header(scope, "sojourn-parameters") or "", keep_blank_values=True))
        saved, notes = unpack(body)
        resident = Resident(name, key, parameters, notes, self._hooks)
        note_fence(resident, scope)
        try:
            await resident.load(saved)
        except BaseException:
            await resident.remove()
            raise
        self.by_name[name] = self.by_key[key] = resident
        return Answer(200, headers=PAUSED | self._terms)

    async def _remove(self, name: str) -> None:
        resident = self.by_name.pop(name, None)
        if resident is None:
            return
        if self.by_key.get(resident.session.key) is resident:
            del self.by_key[resident.session.key]
        await resident.remove()
