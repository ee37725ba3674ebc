"""The life of a session on one server: it arrives stopped, runs, freezes for each move, and is removed."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Generic

from ._connection import Connection
from ._format import pack
from ._members import Members
from ._reports import Reports
from ._session import Session, State
from ._work import Work, log, resolve

# Seconds between looks at whether a session has come to rest.
POLL = 0.001
GOING_AWAY = 1001


@dataclass
class Hooks(Generic[State]):
    """What the user has given to `Sessions`."""

    create: Callable[[Session[State]], State | Awaitable[State]]
    load: Callable[[bytes, Session[State]], State | Awaitable[State]]
    save: Callable[[State, Session[State]], bytes | str]
    open: Callable[[Session[State]], object] | None
    close: Callable[[Session[State]], object] | None
    leave: Callable[[Session[State], Connection], object] | None
    patience: float


class Phase(Enum):
    STOPPED = auto()
    """The host has been told so, and will say when to start."""
    RUNNING = auto()
    FREEZING = auto()
    """The host has not been told yet, so if it stops waiting, the session starts again by itself."""


class Resident(Generic[State]):
    def __init__(
        self, name: str, key: str, parameters: dict[str, str], notes: dict[str, Any], hooks: Hooks[State]
    ) -> None:
        self._hooks = hooks
        self._phase = Phase.STOPPED
        # The host may ask for the state a second time before the first has been answered.
        self._freezes = 0
        self._reports = Reports(name, notes.get("reports", {}), self._flush)
        self._work = Work(on_done=self._reports.note_change)
        self.members = Members(notes.get("connections", {}), self._work, self._leave)
        self.session: Session[State] = Session(name, key, parameters, self._work, self.members, self._reports)

    async def load(self, saved: bytes | None) -> None:
        hooks, session = self._hooks, self.session
        session.state = await resolve(hooks.create(session) if saved is None else hooks.load(saved, session))
        if hooks.open is not None:
            await resolve(hooks.open(session))

    def save(self) -> bytes:
        notes = {"connections": self.members.notes(), "reports": self._reports.standing}
        return pack(self._hooks.save(self.session.state, self.session), notes)

    def start(self) -> None:
        if self.session.is_gone:
            return
        self._phase = Phase.RUNNING
        self.members.start()
        self._work.start()
        self._reports.start()

    async def freeze(self, messages: int) -> bytes:
        """Brings the session to rest, once it has handled that many messages, and gives its state."""
        self._freezes += 1
        try:
            await self._settle(messages)
            if self.members.is_in_doubt:
                log.warning(
                    "%s is moving, and closes each socket that is read by another task than its handler's, "
                    "since messages may be waiting in between. To keep them open and lose none, call "
                    "`sessions.connection(socket).handled()` after each message",
                    self.session.name,
                )
            self.members.give_up_unfinished(messages)
            state = self.save()
            self.members.hold()
            self._phase = Phase.STOPPED
            return state
        finally:
            self._freezes -= 1
            if self._phase is Phase.FREEZING and self._freezes == 0:
                self.start()

    async def remove(self) -> None:
        self.session.is_gone = True
        self._work.close()
        self._reports.stop()
        self.members.close(GOING_AWAY)
        # There is no state if `create` or `load` has failed.
        if self._hooks.close is not None and hasattr(self.session, "state"):
            await resolve(self._hooks.close(self.session))

    def _stop(self) -> None:
        if self._phase is Phase.RUNNING:
            self._phase = Phase.FREEZING
            self._work.stop()
            self._reports.stop()

    async def _settle(self, messages: int) -> None:
        clock = asyncio.get_running_loop().time
        handled = None
        while True:
            self._stop()
            if self._work.is_idle and self.members.are_at_rest(messages):
                return
            if handled != self.members.handled:
                handled = self.members.handled
                deadline = clock() + self._hooks.patience
            elif clock() > deadline:
                log.warning(
                    "%s is moving although a handler, a task or a slow listener has not finished in %g s. "
                    "Any connection that this affects will be closed",
                    self.session.name,
                    self._hooks.patience,
                )
                return
            await asyncio.sleep(POLL)

    async def _flush(self) -> None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + self._hooks.patience
        while self.members.is_writing and clock() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(POLL)

    def _leave(self, connection: Connection) -> object:
        if self._hooks.leave is None:
            return None
        return self._hooks.leave(self.session, connection)
