"""Rooms that each keep a log. In this folder:

pip install -r requirements.txt ../../../sdk/python
sojourn dev --route '/rooms/{key}' -- python server.py
"""

import asyncio
import os

import uvicorn
from fastapi import FastAPI, Request, WebSocket
from sojourn import Sessions

app = FastAPI()

# Sojourn: begin
rooms: Sessions[list[str]] = Sessions(create=lambda room: [], sockets="resume")
app.add_middleware(rooms.movable)
# Sojourn: end


@app.get("/rooms/{_:path}")
async def history(request: Request) -> list[str]:
    return rooms.of(request).state


@app.websocket("/rooms/{_:path}")
async def join(socket: WebSocket) -> None:
    room = rooms.of(socket)
    await socket.accept()
    async for text in socket.iter_text():
        await asyncio.sleep(0.002)  # As a call to a database or a model would.
        room.state.append(text)
        room.broadcast(text)


uvicorn.run(app, host="127.0.0.1", port=int(os.environ["PORT"]), log_level="warning")
