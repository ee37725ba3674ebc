"""Makes the sessions of an ASGI server movable by Sojourn. Begin with `Sessions`."""

from ._connection import Connection
from ._session import Session
from ._sessions import NoSession, Sessions

__all__ = ["Connection", "NoSession", "Session", "Sessions"]
