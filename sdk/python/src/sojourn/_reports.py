"""What one session tells its host."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from ._format import to_json
from ._work import log

# A timer that fires often makes no more than one report in this many seconds.
CHANGES_INTERVAL = 0.5
RETRY_INTERVAL = 0.5
TIMEOUT = 30.0


async def _post(url: str, body: bytes) -> int:
    """Returns the status. The host is on loopback, so this needs no TLS, and must use no proxy."""
    parts = urlsplit(url)
    reader, writer = await asyncio.open_connection(parts.hostname, parts.port)
    try:
        head = f"POST {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\nConnection: close\r\n"
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        writer.write(head.encode() + body)
        return int((await reader.readuntil(b"\r\n")).split()[1])
    finally:
        writer.close()


class Reports:
    """A host takes reports only while the session is running on it, so they wait until then."""

    def __init__(self, name: str, standing: dict[str, Any], flush: Callable[[], Awaitable[None]]) -> None:
        # What stays true until it is said otherwise. It moves with the state, and is told to each host.
        self.standing = standing
        self._url = f"{os.environ.get('SOJOURN_REPORT_URL')}/{name}"
        self._flush = flush
        self._unsent: dict[str, Any] = {}
        self._is_running = False
        self._sender: asyncio.Task[None] | None = None
        self._change: asyncio.TimerHandle | None = None

    def set(self, field: str, value: object) -> None:
        self.standing[field] = value
        self.send(field, value)

    def send(self, field: str, value: object) -> None:
        self._unsent[field] = value
        self._send_soon()

    def note_change(self) -> None:
        def tell() -> None:
            self._change = None
            self.send("changed", True)

        if self._change is None:
            self._change = asyncio.get_running_loop().call_later(CHANGES_INTERVAL, tell)

    def start(self) -> None:
        self._is_running = True
        self._unsent.update(self.standing)
        self._send_soon()

    def stop(self) -> None:
        self._is_running = False

    def _send_soon(self) -> None:
        if self._is_running and self._unsent and self._sender is None:
            self._sender = asyncio.get_running_loop().create_task(self._send_all())

    async def _send_all(self) -> None:
        """Sends one report at a time, so that an old one cannot overtake a new one."""
        while self._is_running and self._unsent:
            report, self._unsent = self._unsent, {}
            if "finished" in report:
                await self._flush()
            if not await self._deliver(report):
                self._unsent = report | self._unsent
                await asyncio.sleep(RETRY_INTERVAL)
        self._sender = None

    async def _deliver(self, report: dict[str, Any]) -> bool:
        """False if it is worth sending again."""
        try:
            status = await asyncio.wait_for(_post(self._url, to_json(report)), TIMEOUT)
        except (OSError, EOFError, asyncio.TimeoutError) as error:
            log.warning("the report %s did not reach the host: %r", report, error)
            return False
        # With the first two, the session is on its way in or out.
        if status in (404, 409) or status >= 500:
            return False
        if status >= 300:
            log.error("the host answered %d to the report %s", status, report)
        return True
