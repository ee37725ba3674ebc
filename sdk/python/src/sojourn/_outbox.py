"""What waits to be written to one socket, so that a slow listener holds nobody else up."""

import asyncio
from collections import deque

from ._asgi import Event, Send
from ._work import log

# A sender that awaits its sends is kept waiting beyond this many bytes.
WINDOW = 1 << 20
# Beyond this many, the listener is closed.
LIMIT = 16 << 20
# Roughly the memory that a queued message takes beside its contents.
OVERHEAD = 256
TRY_AGAIN_LATER = 1013


def _size(event: Event) -> int:
    return OVERHEAD + len(event.get("text") or event.get("bytes") or "")


class Outbox:
    """It takes messages before it has a socket, so one that is being resumed misses nothing."""

    def __init__(self) -> None:
        self.is_closed = False
        self._queue: deque[Event] = deque()
        self._bytes = 0
        self._send: Send | None = None
        self._writer: asyncio.Task[None] | None = None
        self._has_room = asyncio.Event()
        self._has_room.set()
        self._is_written = asyncio.Event()
        self._is_written.set()
        self._is_held = False

    @property
    def is_empty(self) -> bool:
        return self._bytes == 0

    @property
    def is_writing(self) -> bool:
        return self._writer is not None

    def attach(self, send: Send) -> None:
        self._send = send
        self._write_soon()

    def put(self, event: Event) -> None:
        if self.is_closed:
            return
        if self._bytes > LIMIT:
            self.discard()
            event = {"type": "websocket.close", "code": TRY_AGAIN_LATER, "reason": "too far behind"}
        self.is_closed = event["type"] == "websocket.close"
        self._queue.append(event)
        self._count(_size(event))
        self._write_soon()

    def discard(self) -> None:
        """Drops what is queued, and takes no more."""
        self.is_closed = True
        self._count(-sum(map(_size, self._queue)))
        self._queue.clear()

    def hold(self) -> None:
        """Goes on taking messages, but writes none."""
        self._is_held = True

    def release(self) -> None:
        self._is_held = False
        self._write_soon()

    def drop_held(self) -> None:
        """Drops what a hold has kept back, even a close, and ends the hold."""
        if self._is_held and self._queue:
            self.discard()
            self.is_closed = False
        self.release()

    async def until_room(self) -> None:
        await self._has_room.wait()

    async def until_written(self) -> None:
        while self._send is not None and not self.is_empty:
            await self._is_written.wait()

    def _count(self, change: int) -> None:
        self._bytes += change
        if self.is_empty:
            self._is_written.set()
        else:
            self._is_written.clear()
        if self._bytes > WINDOW and not self.is_closed:
            self._has_room.clear()
        else:
            self._has_room.set()

    def _write_soon(self) -> None:
        if self._send is not None and self._queue and self._writer is None and not self._is_held:
            self._writer = asyncio.get_running_loop().create_task(self._write(self._send))

    async def _write(self, send: Send) -> None:
        while self._queue and not self._is_held:
            event = self._queue.popleft()
            try:
                await send(event)
            except Exception:
                # Servers differ in what they raise for a socket that has closed.
                log.debug("a socket could not be written to", exc_info=True)
                self.discard()
                await self._give_up(send)
            self._count(-_size(event))
        self._writer = None

    @staticmethod
    async def _give_up(send: Send) -> None:
        """If only the message was at fault, the socket must not stay open and hear nothing more."""
        try:
            await send({"type": "websocket.close", "code": 1011})
        except Exception:
            log.debug("it had closed already", exc_info=True)
