import json
import os
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, Literal, Protocol

from ._asgi import App, Event, Receive, Scope, Send, header, refuse
from ._connection import Connection, check_close_code
from ._format import to_json
from ._resident import Hooks
from ._routes import UNKNOWN, Routes, note_fence
from ._session import Session, State

SESSION = "sojourn.session"
CONNECTION = "sojourn.connection"
TALLY = "sojourn.tally"


class HasScope(Protocol):
    @property
    def scope(self) -> Mapping[str, Any]: ...


class NoSession(LookupError):
    """The request names no session. Uncaught, this makes the answer 404, or refuses the socket."""


def _look_up(source: HasScope | Mapping[str, Any]) -> Mapping[str, Any]:
    """Gives the ASGI scope, and notes for a socket which task has asked."""
    scope = getattr(source, "scope", source)
    if not isinstance(scope, Mapping):
        raise TypeError(f"expected an ASGI scope or an object with a `scope`, not {type(source).__name__}")
    if TALLY in scope:
        scope[TALLY].note_lookup()
    return scope


def _save_json(state: object, _: object) -> bytes:
    try:
        return to_json(state)
    except TypeError as error:
        raise TypeError(f"give Sessions `save` and `load` for a state that is not JSON: {error}") from error


def _load_json(saved: bytes, _: object) -> Any:
    return json.loads(saved)


class Sessions(Generic[State]):
    """The sessions that are on this server. Every function but `save` may be async.

    Args:
        create: Makes the state of a new session.
        save: Writes a state. The default is JSON.
        load: Reads what `save` wrote.
        open: The session has come, new or not. Set its timers here.
        close: The session is gone from this server.
        leave: A connection has closed, or has not come back after a move or a crash.
        sockets: With "reconnect", WebSockets close at each move. With "resume" they stay open, and
            their handlers are run again on the next server.
        close_code: The close code after which your clients connect again. The default is 1012.
        patience: The seconds that a move waits for a handler, a task or a slow listener.
    """

    def __init__(
        self,
        *,
        create: Callable[[Session[State]], State | Awaitable[State]],
        save: Callable[[State, Session[State]], bytes | str] | None = None,
        load: Callable[[bytes, Session[State]], State | Awaitable[State]] | None = None,
        open: Callable[[Session[State]], object] | None = None,
        close: Callable[[Session[State]], object] | None = None,
        leave: Callable[[Session[State], Connection], object] | None = None,
        sockets: Literal["resume", "reconnect"] = "reconnect",
        close_code: int | None = None,
        patience: float = 5.0,
    ) -> None:
        if (save is None) != (load is None):
            raise TypeError("give Sessions both `save` and `load`, or neither")
        if sockets not in ("resume", "reconnect"):
            raise ValueError(f'`sockets` is "resume" or "reconnect", not {sockets!r}')
        if not patience > 0:
            raise ValueError(f"`patience` is a number of seconds above 0, not {patience}")
        terms: dict[str, str] = {"sojourn-sockets": sockets}
        if close_code is not None:
            check_close_code(close_code)
            terms["sojourn-close-code"] = str(close_code)
        hooks = Hooks(create, load or _load_json, save or _save_json, open, close, leave, patience)
        self._routes = Routes(hooks, terms)

    def movable(self, app: App) -> App:
        """Puts the host's routes in front of `app`. Starlette's `add_middleware` takes this method too."""
        state_path = os.environ.get("SOJOURN_STATE_PATH")

        async def serve(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["type"] not in ("http", "websocket"):
                return await app(scope, receive, send)
            # The path may begin with a root path.
            _, found, name = scope["path"].partition(f"{state_path}/")
            if state_path and found and scope["type"] == "http":
                return await self._routes.serve(name, scope, receive, send)
            return await self._serve_client(app, scope, receive, send)

        return serve

    def of(self, request: HasScope | Mapping[str, Any]) -> Session[State]:
        """The session that a request or a socket is for. Takes an ASGI scope, or what has a `scope`."""
        scope = _look_up(request)
        if SESSION not in scope:
            if "SOJOURN_STATE_PATH" not in os.environ:
                raise NoSession("this server has no sessions: run it under `sojourn dev` or `sojourn host`")
            raise NoSession("the request names no session")
        session: Session[State] = scope[SESSION]
        return session

    def connection(self, socket: HasScope | Mapping[str, Any]) -> Connection:
        """The connection of a socket. It joins its session when the socket is accepted."""
        scope = _look_up(socket)
        if CONNECTION not in scope:
            raise NoSession("only a WebSocket that names a session has a connection")
        connection: Connection = scope[CONNECTION]
        return connection

    def get(self, key: str) -> Session[State] | None:
        resident = self._routes.by_key.get(key)
        return None if resident is None else resident.session

    def all(self) -> list[Session[State]]:
        return [resident.session for resident in self._routes.by_name.values()]

    async def _serve_client(self, app: App, scope: Scope, receive: Receive, send: Send) -> None:
        name = header(scope, "sojourn-session")
        if name is None:
            return await _serve_without_session(app, scope, receive, send)
        resident = self._routes.by_name.get(name)
        if resident is None:
            return await refuse(scope, send, UNKNOWN)
        note_fence(resident, scope)
        scope = {**scope, SESSION: resident.session}
        if scope["type"] == "http":
            return await app(scope, receive, send)
        is_resumed = header(scope, "sojourn-resumed") == "true"
        link = resident.members.admit(header(scope, "sojourn-connection"), is_resumed=is_resumed)
        if link is None:
            return await refuse(scope, send, "the connection cannot be resumed")
        scope[CONNECTION] = link.connection
        scope[TALLY] = link.tally
        return await resident.members.serve(link, app, scope, receive, send)


async def _serve_without_session(app: App, scope: Scope, receive: Receive, send: Send) -> None:
    has_answered = False

    async def answer(event: Event) -> None:
        nonlocal has_answered
        has_answered = True
        await send(event)

    try:
        await app(scope, receive, answer)
    except NoSession as error:
        if has_answered and scope["type"] == "http":
            raise
        await refuse(scope, send, str(error))
