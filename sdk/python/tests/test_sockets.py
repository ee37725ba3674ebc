import asyncio

from harness import Case, Server, Socket, settle, until


class Counting(Case):
    async def test_a_move_waits_for_every_message_and_a_save_for_none(self):
        a = await Server().run()
        socket = await a.connect("c")
        freezing = asyncio.create_task(a.freeze(20))
        self.assertEqual((await a.call("GET", messages=0)).state, [])
        await settle()
        texts = [str(number) for number in range(20)]
        for text in texts:
            socket.say(text)
        self.assertEqual((await freezing).state, texts)
        self.assertEqual(socket.heard, texts)

    async def test_a_message_whose_handler_fails_is_counted(self):
        async def fail(*_):
            raise KeyError

        a = await Server(fail, patience=600).run()
        socket = await a.connect("c")
        socket.say("x")
        with self.assertRaises(KeyError):
            await socket.handler
        self.assertEqual((await asyncio.wait_for(a.freeze(1), 30)).status, 200)

    async def test_a_handler_that_never_ends_costs_only_its_own_connection(self):
        a = await Server(lambda *_: asyncio.Event().wait(), patience=0.05).run()
        stuck, _sound = await a.connect("stuck"), await a.connect("sound")
        stuck.say("x")
        with self.assertLogs("sojourn"):
            taken = await a.freeze(1)
        b = Server()
        await b.call("PUT", taken.body)
        self.assertFalse((await b.connect("stuck", resumed="true")).is_accepted)
        self.assertTrue((await b.connect("sound", resumed="true")).is_accepted)


class SlowListeners(Case):
    async def slow_room(self, **options):
        a = await Server(**options).run()
        slow, quick = await a.connect("slow"), await a.connect("quick")
        slow.is_reading.clear()
        for number in range(1000):
            a.session.broadcast(str(number))
        await until(lambda: len(quick.heard) == 1000)
        return a, slow, quick

    async def test_one_holds_nobody_up_and_has_had_everything_before_the_state_is_given(self):
        a, slow, quick = await self.slow_room(patience=600)
        freezing = asyncio.create_task(a.freeze())
        await settle()
        self.assertFalse(freezing.done())
        slow.is_reading.set()
        await freezing
        self.assertEqual(slow.heard, quick.heard)

    async def test_one_that_cannot_be_flushed_is_declined_unless_the_move_is_aborted(self):
        a, slow, quick = await self.slow_room(patience=0.05)
        with self.assertLogs("sojourn"):
            taken = await a.freeze()
        b = Server()
        await b.call("PUT", taken.body)
        self.assertFalse((await b.connect("slow", resumed="true")).is_accepted)

        await a.call("POST")
        slow.is_reading.set()
        await until(lambda: slow.heard == quick.heard)
        await b.call("PUT", (await a.freeze()).body)
        self.assertTrue((await b.connect("slow", resumed="true")).is_accepted)

    async def test_one_that_is_too_far_behind_is_closed_with_no_gap_in_what_it_heard(self):
        a, slow, quick = await self.slow_room()
        for _ in range(20):
            a.session.broadcast("x" * (1 << 20))
            await settle()
        slow.is_reading.set()
        await until(lambda: slow.close_code)
        self.assertEqual((slow.heard, slow.close_code), (["0"], 1013))
        self.assertEqual((len(quick.heard), quick.close_code), (1020, None))

    async def test_a_handlers_own_sends_keep_their_place_and_wait_for_room(self):
        sent = []

        async def flood(scope, receive, send):
            await send({"type": "websocket.accept"})
            a.session.broadcast("first")
            socket.is_reading.clear()
            for number in range(8):
                await send({"type": "websocket.send", "text": str(number) * (1 << 19)})
                sent.append(number)

        a = await Server(app=flood).run()
        socket = Socket(a.app, {"session": "room-1"})
        await settle()
        self.assertEqual(sent, [0])
        socket.is_reading.set()
        await socket.handler
        self.assertEqual([text[0] for text in socket.heard], list("f01234567"))


class Connections(Case):
    async def moved(self, *ids):
        """Returns the first server, its sockets, and a second one that has the state and has not started."""
        a, b = await Server().run(), Server()
        sockets = [await a.connect(id) for id in ids]
        for connection in a.session.connections:
            connection.data["user"] = connection.id.upper()
            connection.can_resume = connection.id != "unwilling"
        await b.call("PUT", (await a.freeze()).body)
        return a, sockets, b

    async def test_one_keeps_its_data_misses_nothing_and_is_not_said_to_have_left(self):
        a, [socket], b = await self.moved("c")
        taken = await a.freeze()
        await socket.close()
        await settle()
        self.assertEqual((await a.freeze()).body, taken.body)
        await a.call("DELETE")

        b.session.broadcast("before it was back")
        resumed = await b.connect("c", resumed="true")
        await b.call("POST")
        await settle()
        [connection] = b.session.connections
        self.assertEqual((connection.data, connection.is_resumed), ({"user": "C"}, True))
        self.assertEqual((resumed.heard, a.left, b.left), (["before it was back"], [], []))

        await resumed.close()
        await until(lambda: b.left)
        self.assertEqual((b.left, b.session.connections), ([("c", {"user": "C"})], []))

    async def test_those_that_are_declined_or_do_not_come_back_leave_on_the_next_server(self):
        _, _, b = await self.moved("unwilling", "missing")
        for id in ["unwilling", "unknown"]:
            self.assertFalse((await b.connect(id, resumed="true")).is_accepted)
        await b.call("POST")
        await until(lambda: not b.session.connections)
        self.assertEqual(sorted(id for id, _ in b.left), ["missing", "unwilling"])
        self.assertFalse((await b.connect("missing", resumed="true")).is_accepted)

    async def test_one_that_closes_during_an_aborted_move_leaves_afterwards(self):
        a, [socket], _ = await self.moved("c")
        await socket.close()
        await a.call("POST")
        await until(lambda: a.left == [("c", {"user": "C"})])

    async def test_one_that_is_refused_never_joins_or_leaves(self):
        a = await Server(app=lambda _, __, send: send({"type": "websocket.close"})).run()
        await (await a.connect("c")).handler
        await settle()
        self.assertEqual((a.session.connections, a.left), ([], []))

    async def test_a_close_comes_after_what_was_queued(self):
        a = await Server().run()
        sockets = [await a.connect("one"), await a.connect("two")]
        a.session.broadcast("bye", exclude=a.session.connections[0])
        a.session.disconnect(4001)
        a.session.broadcast("too late")
        await until(lambda: all(socket.close_code == 4001 for socket in sockets))
        self.assertEqual([socket.heard for socket in sockets], [[], ["bye"]])
