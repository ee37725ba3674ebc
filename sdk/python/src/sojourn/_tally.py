"""Counts the messages of one socket that have been handled, which ASGI does not say.

A handler that reads the socket itself shows it by asking for the next. A framework that reads in a task of
its own may ask at once and keep a queue, and then only the handler's word counts.
"""

import asyncio
import time
from typing import Any
from weakref import WeakSet

# The seconds that a move leaves a handler after a message, if it has yet to say that it has handled any.
GRACE = 1.0


class Tally:
    def __init__(self) -> None:
        self._read = 0
        self._last_read_at = 0.0
        # Those after which the next was asked for.
        self._passed = 0
        # Those of which the handler has said that they are handled.
        self._confirmed = 0
        self._has_ended = False
        self._acceptor: asyncio.Task[Any] | None = None
        self._is_read_by_another = False
        # The tasks that have looked up the session. One of them is the handler.
        self._askers: WeakSet[asyncio.Task[Any]] = WeakSet()
        self._has_askers = False

    @property
    def handled(self) -> int:
        """While it `is_in_doubt`, this may be too many."""
        return self._confirmed if self._confirmed and not self._has_ended else self._passed

    @property
    def is_in_doubt(self) -> bool:
        """Messages may be waiting in a queue that cannot be seen from here."""
        if not self._read or self._confirmed or self._has_ended:
            return False
        return self._is_read_by_another or (self._has_askers and self._acceptor not in self._askers)

    @property
    def is_handling(self) -> bool:
        if self.handled < self._read:
            return True
        return self.is_in_doubt and time.monotonic() < self._last_read_at + GRACE

    def note_accept(self) -> None:
        self._acceptor = asyncio.current_task()

    def note_lookup(self) -> None:
        try:
            task = asyncio.current_task()
        except RuntimeError:
            return  # This is another thread, on which frameworks run a plain `def`.
        if task is not None:
            self._askers.add(task)
            self._has_askers = True

    def note_listening(self) -> None:
        self._passed = self._read

    def note_message(self) -> None:
        self._read += 1
        self._last_read_at = time.monotonic()
        if asyncio.current_task() is not self._acceptor:
            self._is_read_by_another = True

    def confirm(self) -> None:
        if self._confirmed == self._read:
            raise RuntimeError("`handled()` has been called more often than the socket has had messages")
        self._confirmed += 1

    def end(self) -> None:
        """The handler has ended, so there is nothing more to wait for."""
        self._passed = self._read
        self._has_ended = True
