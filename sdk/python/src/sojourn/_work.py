"""What a session does by itself: tasks that a move waits for, and timers that stand still during one."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger("sojourn")


async def resolve(result: T | Awaitable[T]) -> T:
    """The result of a function of the user's, which may or may not be async."""
    if inspect.isawaitable(result):
        return await result
    return result


@dataclass(eq=False)
class _Timer:
    callback: Callable[[], object]
    interval: float | None
    due: float
    handle: asyncio.TimerHandle | None = None
    is_firing: bool = False


class Work:
    """It begins stopped. Timers go by a clock of their own, which runs only while it is started."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Future[Any]] = set()
        # A dictionary keeps them in the order in which they were set.
        self._timers: dict[_Timer, None] = {}
        self._stopped_at: float | None = self._loop.time()
        self._time_stopped = 0.0
        self._is_closed = False

    @property
    def is_idle(self) -> bool:
        return not self._tasks

    def track(self, work: Awaitable[T]) -> asyncio.Future[T]:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        if self._is_closed:
            task.cancel()
        return task

    def add_timer(
        self, delay: float, interval: float | None, callback: Callable[[], object]
    ) -> Callable[[], None]:
        """Returns a function that cancels it."""
        timer = _Timer(callback, interval, self._now() + delay)
        self._timers[timer] = None
        self._arm(timer)

        def cancel() -> None:
            self._timers.pop(timer, None)
            self._disarm(timer)

        return cancel

    def start(self) -> None:
        if self._stopped_at is None or self._is_closed:
            return
        self._time_stopped += self._loop.time() - self._stopped_at
        self._stopped_at = None
        for timer in self._timers:
            self._arm(timer)

    def stop(self) -> None:
        if self._stopped_at is None:
            self._stopped_at = self._loop.time()
        for timer in self._timers:
            self._disarm(timer)

    def close(self) -> None:
        self.stop()
        self._is_closed = True
        self._timers.clear()
        for task in self._tasks:
            task.cancel()

    def _now(self) -> float:
        now = self._loop.time() if self._stopped_at is None else self._stopped_at
        return now - self._time_stopped

    def _arm(self, timer: _Timer) -> None:
        if self._stopped_at is None and not timer.is_firing:
            timer.handle = self._loop.call_later(max(0, timer.due - self._now()), self._fire, timer)

    def _disarm(self, timer: _Timer) -> None:
        if timer.handle is not None:
            timer.handle.cancel()

    def _fire(self, timer: _Timer) -> None:
        timer.is_firing = True
        self.track(self._call(timer))

    async def _call(self, timer: _Timer) -> None:
        try:
            if timer in self._timers:
                await resolve(timer.callback())
        except Exception:
            log.exception("a callback failed")
        timer.is_firing = False
        if timer.interval is None:
            self._timers.pop(timer, None)
        elif timer in self._timers:
            # A late tick is not made up for.
            timer.due = max(timer.due + timer.interval, self._now())
            self._arm(timer)

    def _forget(self, task: asyncio.Future[Any]) -> None:
        self._tasks.discard(task)
        self._on_done()
