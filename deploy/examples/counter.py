"""Counters that Sojourn can move: the whole handoff protocol, in Python's standard library.

    python3 counter.py HOST PORT TOKEN_FILE

Clients and the operator share one port. `POST /counters/NAME` adds one and returns the count,
and `GET` only returns it.
"""

import hmac
import json
import secrets
import signal
import socket
import sys
import threading
import time
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

HOST, PORT, TOKEN_FILE = sys.argv[1:]
INSTANCE = secrets.token_hex(8)
PREFIX = "/sojourn/v1/sessions"
STATUS = {"Unauthorized": 401, "StaleEpoch": 409, "WrongStage": 409, "WrongInstance": 410, "NotHere": 421, "Draining": 503}


@dataclass
class Session:
    name: str
    epoch: int = 0
    fence: int = 0
    stage: str = "Released"  # Kept after a release, so that late calls are still refused.
    count: int | None = None


class Refusal(Exception):
    """Its argument is the reason."""


sessions: dict[str, Session] = {}
lock = threading.Lock()
draining = threading.Event()


def bearer() -> str:
    return f"Bearer {Path(TOKEN_FILE).read_text().strip()}"


def inventory() -> dict[str, Any]:
    with lock:
        held = [{"uid": uid, "name": s.name, "epoch": s.epoch, "stage": s.stage} for uid, s in sessions.items() if s.stage != "Released"]
    return {"instance": INSTANCE, "draining": draining.is_set(), "sessions": held}


def obey(uid: str, verb: str, call: dict[str, Any]) -> int | None:
    with lock:
        session = sessions.setdefault(uid, Session(call["name"]))
        repeat = call["epoch"] == session.epoch
        count = session.count if session.epoch >= call["stateEpoch"] else None
        if call["instance"] != INSTANCE:
            raise Refusal("WrongInstance")
        if call["epoch"] < session.epoch:
            raise Refusal("StaleEpoch")
        namesakes = [other for other in sessions.values() if other.name == session.name and other is not session]
        if verb != "release" and any(other.fence > call.get("fence", other.fence) for other in namesakes):
            raise Refusal("StaleEpoch")  # It has been deleted, and a later Session has its name.
        if verb == "release":
            session.stage, session.count = "Released", None
        elif verb == "snapshot" and repeat and session.stage == "Frozen":
            return count
        elif verb == "freeze" and count is not None:
            session.stage = "Frozen"
        elif verb == "activate" and (not repeat or session.stage in ("Loaded", "Active")):
            session.stage, session.count = "Active", count or 0
        elif verb in ("prepare", "load") and not repeat:
            if draining.is_set():
                raise Refusal("Draining")
            session.stage, session.count = "Prepared", None
        elif verb == "freeze":  # It is not here, and no late activate may bring it here.
            session.stage, session.count, session.epoch = "Released", None, max(session.epoch, call["epoch"] - 1)
            raise Refusal("WrongStage")
        elif verb not in ("prepare", "load") or session.stage == "Released":
            raise Refusal("WrongStage")
        session.epoch, session.fence = call["epoch"], max(session.fence, call.get("fence", 0))
        if verb != "load" or session.stage != "Prepared":
            return None
    count = pull(uid, call)  # Slow, so not under the lock; another call may overtake it.
    with lock:
        if session.epoch != call["epoch"]:
            raise Refusal("StaleEpoch")
        if session.stage == "Prepared":
            session.stage, session.count = "Loaded", count
    return None


def pull(uid: str, call: dict[str, Any]) -> int:
    url = f"http://{call['peer']['handoffAddress']}{PREFIX}/{uid}/snapshot"
    body = json.dumps({**call, "instance": call["peer"]["instance"], "peer": None}).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(url, body, {"Authorization": bearer()}), timeout=30) as answer:
        return int(answer.read())


def add(name: str, amount: int) -> int:
    with lock:
        latest = max((s for s in sessions.values() if s.name == name), key=lambda s: (s.fence, s.stage == "Active"), default=None)
        if latest and latest.stage == "Active":
            latest.count = (latest.count or 0) + amount
            return latest.count
    raise Refusal("NotHere")  # The client looks the counter up again.


class Handler(BaseHTTPRequestHandler):
    def route(self) -> object:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path.startswith("/counters/"):
            return add(self.path.removeprefix("/counters/"), int(self.command == "POST"))
        if not hmac.compare_digest(self.headers.get("Authorization", "").encode(), bearer().encode()):
            raise Refusal("Unauthorized")
        if self.path == PREFIX:
            return inventory()
        uid, verb = self.path.split("/")[-2:]
        return obey(uid, verb, json.loads(body))

    def do_POST(self) -> None:
        try:
            status, answer = 200, self.route()
        except Refusal as refusal:
            status, answer = STATUS[str(refusal)], {"reason": str(refusal)}
        except (OSError, ValueError, KeyError, HTTPException) as error:
            status, answer = 500, {"reason": "Failed", "message": str(error)}
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: draining.set())
    ThreadingHTTPServer.address_family = socket.AF_INET6 if ":" in HOST else socket.AF_INET
    threading.Thread(target=ThreadingHTTPServer((HOST, int(PORT)), Handler).serve_forever, daemon=True).start()
    draining.wait()
    time.sleep(1)
    while inventory()["sessions"]:  # Stay until the operator has moved everything away.
        time.sleep(1)
