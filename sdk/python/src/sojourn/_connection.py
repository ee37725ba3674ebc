from typing import Any

from ._outbox import Outbox
from ._tally import Tally


def check_close_code(code: int) -> None:
    if not (1000 <= code <= 1003 or 1007 <= code <= 1014 or 3000 <= code <= 4999):
        raise ValueError(f"{code} is not a close code that can be sent; 4000 to 4999 are yours to use")


class Connection:
    """One client's WebSocket, from when it joins until it leaves, on however many servers."""

    id: str
    data: dict[str, Any]
    """Its own state, such as who has logged in. It moves with the session, as JSON."""
    is_resumed: bool
    """It has followed its session here. Its client has seen no break, and needs no greeting."""
    can_resume: bool
    """Set this to False to have it closed at the next move."""

    def __init__(
        self, id: str, data: dict[str, Any], outbox: Outbox, tally: Tally, *, is_resumed: bool
    ) -> None:
        self.id = id
        self.data = data
        self.is_resumed = is_resumed
        self.can_resume = True
        self._outbox = outbox
        self._tally = tally

    def handled(self) -> None:
        """Says that one more message has been handled. Call it for every message, or for none.

        It is needed where one task reads the socket and another handles its messages, as in Quart.
        """
        self._tally.confirm()

    def send(self, message: str | bytes) -> None:
        """Queues a message, and returns at once. One for a connection that has closed is dropped."""
        if not isinstance(message, str | bytes):
            raise TypeError(f"a message is a str or bytes, not {type(message).__name__}")
        self._outbox.put({"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message})

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Closes it once it has been sent what is queued."""
        check_close_code(code)
        if len(reason.encode()) > 123:
            raise ValueError("the reason for a close has at most 123 bytes")
        self._outbox.put({"type": "websocket.close", "code": code, "reason": reason})
