"""Rooms that each keep a log. Run it with: sojourn host -- python server.py"""

import asyncio
import contextlib
import json
import os
from dataclasses import dataclass, field
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Header, Request, WebSocket, WebSocketDisconnect


@dataclass
class Room:
    log: list[str]
    sockets: set[WebSocket] = field(default_factory=set)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    handled: int = 0


app = FastAPI()
rooms: dict[str, Room] = {}


@app.get("/rooms/{_:path}")
async def history(sojourn_session: Annotated[str, Header()]) -> list[str]:
    return rooms[sojourn_session].log


@app.websocket("/rooms/{_:path}")
async def join(socket: WebSocket, sojourn_session: Annotated[str, Header()]) -> None:
    room = rooms[sojourn_session]
    await socket.accept()
    room.sockets.add(socket)
    async for text in socket.iter_text():
        await asyncio.sleep(0.002)  # As a call to a database or a model would.
        async with room.turn:
            room.log.append(text)
            for member in list(room.sockets):
                with contextlib.suppress(WebSocketDisconnect, RuntimeError):
                    await member.send_text(text)
        room.handled += 1  # For Sojourn.
    room.sockets.discard(socket)


# Sojourn: begin
STATE = os.environ["SOJOURN_STATE_PATH"] + "/{name}"


@app.put(STATE)
async def restore(name: str, request: Request) -> None:
    rooms[name] = Room(json.loads(await request.body() or "[]"))


@app.get(STATE)
async def snapshot(name: str, sojourn_messages: Annotated[int, Header()]) -> list[str]:
    while rooms[name].handled < sojourn_messages:
        await asyncio.sleep(0.001)
    return rooms[name].log


@app.delete(STATE)
async def forget(name: str) -> None:
    rooms.pop(name, None)


# Sojourn: end

uvicorn.run(app, host="127.0.0.1", port=int(os.environ["PORT"]), log_level="warning")
