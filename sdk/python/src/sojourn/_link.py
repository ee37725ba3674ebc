"""Stands between one WebSocket and its handler, to learn when a message has been handled."""

import asyncio
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from ._asgi import App, Event, Receive, Scope, Send
from ._connection import Connection
from ._outbox import Outbox
from ._tally import Tally


class Stage(Enum):
    AWAITED = auto()
    """It came with the state, and its socket has not come yet."""
    OPENING = auto()
    OPEN = auto()
    ENDED = auto()


class Link:
    def __init__(
        self, id: str, data: dict[str, Any], stage: Stage, on_change: Callable[["Link"], None]
    ) -> None:
        self.outbox = Outbox()
        self.tally = Tally()
        self.connection = Connection(id, data, self.outbox, self.tally, is_resumed=stage is Stage.AWAITED)
        self.stage = stage
        self.is_listening = False
        self._on_change = on_change

    async def serve(self, app: App, scope: Scope, receive: Receive, send: Send) -> None:
        self.stage = Stage.OPENING
        try:
            await app(scope, lambda: self._receive(receive), lambda event: self._send(send, event))
        except asyncio.CancelledError:
            # The server is shutting down, and nothing would end a hold.
            self.outbox.drop_held()
            raise
        finally:
            self.tally.end()
            try:
                # The socket closes when this returns.
                await self.outbox.until_written()
            finally:
                self.end()

    def end(self) -> None:
        self.outbox.discard()
        self._enter(Stage.ENDED)

    def _enter(self, stage: Stage) -> None:
        if self.stage is not Stage.ENDED:
            self.stage = stage
            self._on_change(self)

    async def _receive(self, receive: Receive) -> Event:
        self.tally.note_listening()
        self.is_listening = True
        try:
            event = await receive()
        finally:
            self.is_listening = False
        if event["type"] == "websocket.receive":
            self.tally.note_message()
        elif event["type"] == "websocket.disconnect":
            self.end()
        return event

    async def _send(self, send: Send, event: Event) -> None:
        if event["type"] == "websocket.accept":
            self.tally.note_accept()
            await send(event)
            self.outbox.attach(send)
            self._enter(Stage.OPEN)
        elif self.stage is Stage.OPENING:
            await send(event)
        elif not self.outbox.is_closed:
            self.outbox.put(event)
            await self.outbox.until_room()
        elif event["type"] != "websocket.close":
            raise ConnectionResetError("the socket has closed")
