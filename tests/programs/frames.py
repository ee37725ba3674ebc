"""Tries an echoing WebSocket with the `websockets` library. Usage: URL"""

import os
import sys

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

with connect(sys.argv[1], subprotocols=["b", "a"], max_size=None, proxy=None) as socket:
    assert socket.subprotocol == "a"
    for size in [0, 125, 126, 65536, 8 << 20]:
        data = os.urandom(size)
        socket.send(data)
        assert socket.recv(30) == data
    socket.send(["frag", "", "mént"] * 100)
    assert socket.recv(30) == "fragmént" * 100
    assert socket.ping(b"x" * 125).wait(30)
    socket.send("close 3999")
    try:
        raise AssertionError(socket.recv(30))
    except ConnectionClosed as closed:
        assert (closed.rcvd.code, closed.rcvd.reason) == (3999, "as asked")
