"""The connections of one session. Each joins once and leaves once, however often the session moves."""

import uuid
from collections.abc import Callable
from typing import Any

from ._asgi import App, Receive, Scope, Send
from ._connection import Connection
from ._link import Link, Stage
from ._work import Work


class Members:
    def __init__(self, notes: dict[str, Any], work: Work, on_leave: Callable[[Connection], object]) -> None:
        self._work = work
        self._on_leave = on_leave
        # Those that have joined and not left, by their ids.
        self._links: dict[str, Link] = {}
        # Those whose handlers are running, joined or not.
        self._served: set[Link] = set()
        self._handled_by_ended = 0
        # Those that a move has stopped waiting for, and that the next server has to decline.
        self._given_up: set[Link] = set()
        for id, entry in notes.items():
            link = Link(id, entry["kept"], Stage.AWAITED, self._changed)
            link.connection.can_resume = entry["canResume"]
            self._links[id] = link

    @property
    def connections(self) -> list[Connection]:
        return [link.connection for link in self._links.values()]

    @property
    def handled(self) -> int:
        return self._handled_by_ended + sum(link.tally.handled for link in self._served)

    @property
    def is_writing(self) -> bool:
        return any(link.outbox.is_writing for link in self._served)

    @property
    def is_in_doubt(self) -> bool:
        return any(link.tally.is_in_doubt for link in self._served)

    def notes(self) -> dict[str, Any]:
        def entry(link: Link) -> dict[str, Any]:
            can_resume = link.connection.can_resume and link not in self._given_up
            return {"kept": link.connection.data, "canResume": can_resume}

        return {id: entry(link) for id, link in self._links.items()}

    def admit(self, id: str | None, *, is_resumed: bool) -> Link | None:
        """The link for a socket that is opening, or None if that has to be declined."""
        known = self._links.get(id or "")
        if is_resumed:
            if known is not None and known.stage is Stage.AWAITED and known.connection.can_resume:
                return known
            return None
        # A socket that came by no gateway has no id.
        if id is None or known is not None:
            id = uuid.uuid4().hex
        return Link(id, {}, Stage.OPENING, self._changed)

    async def serve(self, link: Link, app: App, scope: Scope, receive: Receive, send: Send) -> None:
        self._served.add(link)
        try:
            await link.serve(app, scope, receive, send)
        finally:
            self._served.remove(link)
            self._handled_by_ended += link.tally.handled

    def start(self) -> None:
        """The host starts a session only once its sockets are back or given up, so no more will come."""
        self._given_up.clear()
        for link in self._served:
            link.outbox.release()
        for link in self._links.values():
            if link.stage is Stage.AWAITED:
                link.end()

    def are_at_rest(self, messages: int) -> bool:
        return self.handled >= messages and not any(
            link.tally.is_handling or link.outbox.is_writing for link in self._served - self._given_up
        )

    def give_up_unfinished(self, messages: int) -> None:
        """Notes each connection that is still owed something, or may have a message left unhandled."""
        has_unread = self.handled < messages
        for link in self._links.values():
            if link.stage is Stage.ENDED:
                continue
            may_have_unread = has_unread and link.stage is Stage.OPEN and not link.is_listening
            if (
                link.tally.is_handling
                or link.tally.is_in_doubt
                or may_have_unread
                or not link.outbox.is_empty
            ):
                self._given_up.add(link)

    def hold(self) -> None:
        """The state has been taken, so nobody may hear of a later change unless the move is aborted."""
        for link in self._served:
            link.outbox.hold()

    def close(self, code: int) -> None:
        for link in self._served:
            link.outbox.drop_held()
            link.connection.close(code)

    def _changed(self, link: Link) -> None:
        id = link.connection.id
        if link.stage is Stage.OPEN:
            self._links[id] = link
        elif self._links.get(id) is link:
            # Timers stand still during a move, so a socket that closes for one has not left.
            self._work.add_timer(0, None, lambda: self._leave(link))

    def _leave(self, link: Link) -> object:
        self._links.pop(link.connection.id, None)
        return self._on_leave(link.connection)
