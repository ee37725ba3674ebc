"""What the host is given: the server's own state, and then one line of the package's notes.

A body with no notes is a state from a server that did not use the package, and is taken as it is.
"""

import json
from typing import Any

MARK = b"\nsojourn-notes 1 "


def to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def pack(state: bytes | str, notes: dict[str, Any]) -> bytes:
    if isinstance(state, str):
        state = state.encode()
    if not isinstance(state, bytes | bytearray):
        raise TypeError(f"save() has to return bytes or a str, not {type(state).__name__}")
    try:
        return b"".join([state, MARK, to_json(notes), b"\n"])
    except TypeError as error:
        raise TypeError(f"a connection's data has to be JSON: {error}") from error


def unpack(body: bytes) -> tuple[bytes | None, dict[str, Any]]:
    """Returns the state, which is None for a new session, and the notes."""
    state, mark, notes = body.rpartition(MARK)
    if not mark:
        return body or None, {}
    return state, json.loads(notes)
