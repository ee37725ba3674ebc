import asyncio

from harness import Case, Server, settle, until


def ticking(**options):
    def tick(session):
        session.state.append(len(session.state))

    return Server(open=lambda session: session.every(0.001, lambda: tick(session)), **options)


class Timers(Case):
    async def assert_ticks(self, server, is_expected):
        session = server.session
        before = len(session.state)
        if is_expected:
            await until(lambda: len(session.state) > before)
        else:
            await settle()
            self.assertEqual(len(session.state), before)

    async def test_they_run_from_the_post_to_a_freeze_and_again_after_an_abort(self):
        a = ticking()
        await a.call("PUT")
        await self.assert_ticks(a, False)
        await a.call("POST")
        await a.call("GET")
        await self.assert_ticks(a, True)
        self.assertIn("sojourn-paused", (await a.freeze()).headers)
        await self.assert_ticks(a, False)
        await a.call("POST")
        await self.assert_ticks(a, True)

        state = a.session.state
        await a.call("DELETE")
        await settle()
        before = len(state)
        await settle()
        self.assertEqual(len(state), before)

    async def test_they_go_on_if_the_host_stops_waiting_for_the_state(self):
        a, abandoned = await ticking(patience=600).run(), asyncio.Event()
        abandoned.set()
        self.assertIsNone(await a.freeze(1, abandoned))
        await self.assert_ticks(a, True)

    async def test_they_stay_still_if_the_host_has_had_the_state_by_asking_again(self):
        a, abandoned = await ticking(patience=600).run(), asyncio.Event()
        first = asyncio.create_task(a.freeze(1, abandoned))
        await settle()
        await a.freeze(0)
        abandoned.set()
        await first
        await self.assert_ticks(a, False)

    async def test_a_move_waits_for_a_callback_and_for_a_tracked_task(self):
        a, begun, may_end = await Server(patience=600).run(), [], asyncio.Event()

        async def work(name):
            begun.append(name)
            await may_end.wait()
            a.session.state.append(name)

        for start in [lambda: a.session.after(0, lambda: work("x")), lambda: a.session.track(work("x"))]:
            may_end.clear()
            start()
            await until(lambda: len(begun) > len(a.session.state))
            freezing = asyncio.create_task(a.freeze())
            await settle()
            may_end.set()
            self.assertEqual((await freezing).state, begun)
            await a.call("POST")

    async def test_one_that_fails_goes_on_and_one_that_is_cancelled_does_not(self):
        a, calls = await Server().run(), []

        def fail():
            calls.append(None)
            if len(calls) == 3:
                cancel()
            raise KeyError

        with self.assertLogs("sojourn"):
            cancel = a.session.every(0.001, fail)
            await until(lambda: len(calls) >= 3)
        await settle()
        self.assertEqual(len(calls), 3)


class Reports(Case):
    async def test_a_timer_asks_for_a_save(self):
        await ticking().run()
        await until(lambda: self.reports)
        self.assertEqual(self.reports[0], {"changed": True})

    async def test_what_stays_true_is_told_to_each_host_once_the_session_runs_there(self):
        a = await Server().run()
        a.session.set_busy(True)
        a.session.set_load(2)
        await until(lambda: self.reports)
        b = Server()
        await b.call("PUT", (await a.freeze()).body)
        await settle()
        self.assertEqual(len(self.reports), 1)
        await b.call("POST")
        await until(lambda: self.reports == [{"busy": True, "load": 2}] * 2)

    async def test_a_session_that_finishes_during_a_move_is_ended_by_its_next_server(self):
        async def finish(session, *_):
            session.finish()

        a = await Server(finish).run()
        socket = await a.connect("c")
        freezing = asyncio.create_task(a.freeze(1))
        await settle()
        socket.say("over")
        taken = await freezing
        self.assertEqual(self.reports, [])
        await Server().run(taken.body)
        await until(lambda: {"finished": True} in self.reports)

    async def test_finishing_waits_for_what_is_queued_and_is_tried_again(self):
        a = await Server(patience=600).run()
        socket = await a.connect("c")
        socket.is_reading.clear()
        self.statuses = [409]
        a.session.finish()
        a.session.broadcast("the score")
        await settle()
        self.assertEqual(self.reports, [])
        socket.is_reading.set()
        await until(lambda: self.reports == [{"finished": True}] * 2)
        self.assertEqual(socket.heard, ["the score"])

    async def test_a_load_or_a_time_that_makes_no_sense_is_refused(self):
        session = (await Server().run()).session
        for number in [-1, float("nan"), float("inf")]:
            self.assertRaises(ValueError, session.set_load, number)
            self.assertRaises(ValueError, session.every, number, print)
