import asyncio
from types import SimpleNamespace
from unittest import mock

from harness import Case, Server, settle, until

from sojourn import NoSession

TEXTS = [str(number) for number in range(5)]


class Framework(Server):
    """It reads each socket into a queue, as Quart does. Its handler works only while `may_work` is set."""

    def __init__(self, *, confirms, reader_accepts=False, **options):
        super().__init__(**options)
        self.may_work = asyncio.Event()
        self.read = 0
        self._confirms = confirms
        self._reader_accepts = reader_accepts

    async def _app(self, scope, receive, send):
        queue = asyncio.Queue()
        handler = asyncio.create_task(self._handle(SimpleNamespace(scope=scope), queue, send))
        try:
            await receive()
            if self._reader_accepts:
                await send({"type": "websocket.accept"})
            while (event := await receive())["type"] == "websocket.receive":
                queue.put_nowait(event["text"])
                self.read += 1
        finally:
            handler.cancel()

    async def _handle(self, socket, queue, send):
        session, connection = self.sessions.of(socket), self.sessions.connection(socket)
        if not self._reader_accepts:
            await send({"type": "websocket.accept"})
        while True:
            text = await queue.get()
            await self.may_work.wait()
            await self._log(session, connection, text)
            if self._confirms:
                connection.handled()

    async def with_backlog(self):
        await self.run()
        talker, listener = await self.connect("talker"), await self.connect("listener")
        # The event loop does not keep their tasks alive.
        self._sockets = [talker, listener]
        for text in TEXTS:
            talker.say(text)
        await until(lambda: self.read == len(TEXTS))
        return talker, listener


async def resumed(taken):
    """The connections that the next server takes back."""
    b = Server()
    await b.call("PUT", taken.body)
    sockets = {id: await b.connect(id, resumed="true") for id in ["talker", "listener"]}
    for socket in sockets.values():
        await socket.close()
    return [id for id, socket in sockets.items() if socket.is_accepted]


@mock.patch("sojourn._tally.GRACE", 600)
class HandlersThatConfirm(Case):
    async def test_a_move_waits_for_the_whole_queue_and_closes_nothing(self):
        a = Framework(confirms=True, patience=600)
        _, listener = await a.with_backlog()
        freezing = asyncio.create_task(a.freeze(5))
        await settle()
        self.assertFalse(freezing.done())
        a.may_work.set()
        taken = await freezing
        self.assertEqual((taken.state, listener.heard), (TEXTS, TEXTS))
        self.assertEqual(await resumed(taken), ["talker", "listener"])

    async def test_one_that_is_stuck_is_declined(self):
        a = Framework(confirms=True, patience=0.05)
        a.may_work.set()
        talker, listener = await a.with_backlog()
        await until(lambda: listener.heard == TEXTS)
        a.may_work.clear()
        talker.say("stuck")
        await until(lambda: a.read == 6)
        with self.assertLogs("sojourn"):
            self.assertEqual(await resumed(await a.freeze(6)), ["listener"])

    async def test_the_queue_of_a_socket_that_has_closed_is_not_waited_for(self):
        a = Framework(confirms=True, patience=600)
        talker, _ = await a.with_backlog()
        a.session.connections[0].handled()
        await talker.close()
        self.assertEqual((await asyncio.wait_for(a.freeze(5), 30)).status, 200)

    async def test_confirming_too_often_is_an_error(self):
        a = await Server().run()
        await a.connect("c")
        with self.assertRaisesRegex(RuntimeError, "more often"):
            a.session.connections[0].handled()


@mock.patch("sojourn._tally.GRACE", 0)
class HandlersThatDoNot(Case):
    async def frozen(self, **options):
        a = Framework(confirms=False, **options)
        talker, listener = await a.with_backlog()
        self.addAsyncCleanup(talker.close)
        self.addAsyncCleanup(listener.close)
        with self.assertLogs("sojourn") as logs:
            taken = await a.freeze(5)
        self.assertIn(".handled()", logs.output[0])
        a.may_work.set()
        await until(lambda: a.session.state == TEXTS)
        await settle()
        return a, listener, taken

    async def test_only_a_connection_that_has_spoken_is_declined(self):
        for reader_accepts in [False, True]:
            with self.subTest(reader_accepts=reader_accepts):
                _, _, taken = await self.frozen(reader_accepts=reader_accepts)
                self.assertEqual(await resumed(taken), ["listener"])

    async def test_nobody_hears_of_what_is_not_in_the_state(self):
        a, listener, taken = await self.frozen()
        await a.call("DELETE")
        await until(lambda: listener.close_code)
        self.assertEqual((taken.state, listener.heard), ([], []))

    async def test_an_aborted_move_loses_nothing(self):
        a, listener, _ = await self.frozen()
        await a.call("POST")
        await until(lambda: listener.heard == TEXTS)
        self.assertIsNone(listener.close_code)


class Lookups(Case):
    async def test_an_object_whose_scope_names_no_session_has_none(self):
        sessions = Server().sessions
        for look_up in [sessions.of, sessions.connection]:
            with self.assertRaises(NoSession):
                look_up(SimpleNamespace(scope={}))
            with self.assertRaisesRegex(TypeError, "not str"):
                look_up("room-1")
