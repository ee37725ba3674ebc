import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from ._connection import Connection
from ._members import Members
from ._reports import Reports
from ._work import Work

State = TypeVar("State")
T = TypeVar("T")


class Session(Generic[State]):
    """One room, call or document, for as long as it is on this server.

    Like the rest of asyncio, it is for use on the event loop's own thread.
    """

    key: str
    """Your own id for it, such as the room in the URL."""
    name: str
    """The name of its Session in Kubernetes."""
    parameters: dict[str, str]
    """Its `spec.parameters`."""
    fence: int
    """Goes up with each new owner. Give it to your own database, to keep a former owner out."""
    state: State
    """What `create` or `load` returned."""
    is_gone: bool
    """It has moved, gone to sleep or ended. Its clients have not necessarily left."""

    def __init__(
        self, name: str, key: str, parameters: dict[str, str], work: Work, members: Members, reports: Reports
    ) -> None:
        self.key = key
        self.name = name
        self.parameters = parameters
        self.fence = 0
        self.is_gone = False
        self._work = work
        self._members = members
        self._reports = reports

    @property
    def connections(self) -> list[Connection]:
        """Those that have joined and not left, in the order in which they joined."""
        return self._members.connections

    def broadcast(self, message: str | bytes, *, exclude: Connection | None = None) -> None:
        """Queues a message for each connection, and returns at once."""
        for connection in self.connections:
            if connection is not exclude:
                connection.send(message)

    def every(self, seconds: float, callback: Callable[[], object]) -> Callable[[], None]:
        """Sets a timer that repeats, and returns a function that cancels it.

        It stands still during a move, and ends when the session is gone. The callback may be async.
        """
        if not 0 < seconds < math.inf:
            raise ValueError(f"an interval is a number of seconds above 0, not {seconds}")
        return self._work.add_timer(seconds, seconds, callback)

    def after(self, seconds: float, callback: Callable[[], object]) -> Callable[[], None]:
        """Like `every`, for a timer that fires once. With a time in the past, it fires at once."""
        if not math.isfinite(seconds):
            raise ValueError(f"a delay is a number of seconds, not {seconds}")
        return self._work.add_timer(seconds, None, callback)

    def track(self, work: Awaitable[T]) -> asyncio.Future[T]:
        """Runs `work` as a task that a move waits for. It is cancelled when the session is gone."""
        return self._work.track(work)

    def set_load(self, load: float) -> None:
        """Says how much the session weighs, for a pool with `loadFrom: Reported`."""
        if not 0 <= load < math.inf:
            raise ValueError(f"a load is a number from 0 up, not {load}")
        self._reports.set("load", float(load))

    def set_busy(self, busy: bool) -> None:
        """A busy session is not idle, even with no client."""
        self._reports.set("busy", bool(busy))

    def changed(self) -> None:
        """Asks for a save after a change that no request, message, timer or tracked task has made."""
        self._reports.send("changed", True)

    def finish(self) -> None:
        """Ends the session for good. Its sockets close, and its Session and its saves are deleted."""
        self._reports.set("finished", True)

    def disconnect(self, code: int = 1000, reason: str = "") -> None:
        """Closes every connection."""
        for connection in self.connections:
            connection.close(code, reason)
