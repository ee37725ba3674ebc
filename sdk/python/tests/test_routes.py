import os

from harness import Case, Server, Socket

from sojourn import NoSession, Sessions


class Routes(Case):
    async def test_a_state_goes_from_one_server_to_the_next_with_its_length(self):
        a = await Server().run()
        a.session.state.append("é\nsojourn-notes 1 {}")
        taken = await a.freeze()
        self.assertEqual(taken.headers["content-length"], str(len(taken.body)))
        self.assertEqual((await Server().run(taken.body)).session.state, a.session.state)

    async def test_an_empty_state_is_not_taken_for_a_new_session(self):
        options = {"create": lambda _: b"new", "save": lambda *_: b"", "load": lambda saved, _: saved}
        taken = await (await Server(**options).run()).freeze()
        self.assertEqual((await Server(**options).run(taken.body)).session.state, b"")

    async def test_a_state_from_a_server_without_the_package_is_taken_as_it_is(self):
        self.assertEqual((await Server().run(b'["old"]')).session.state, ["old"])

    async def test_a_session_has_its_key_its_name_its_parameters_and_its_latest_fence(self):
        a = Server(close_code=1001)
        answer = await a.call("PUT", key="team%2Fa+%C3%A9", fence=7, parameters="plan=a%20b&empty=")
        await a.call("POST", fence=9)
        session = a.sessions.get("team/a+é")
        self.assertEqual((session.name, session.fence), ("room-1", 9))
        self.assertEqual(session.parameters, {"plan": "a b", "empty": ""})
        self.assertIsNone(a.sessions.get("room-1"))
        said = [answer.headers[f"sojourn-{name}"] for name in ("paused", "sockets", "close-code")]
        self.assertEqual(said, ["true", "resume", "1001"])

    async def test_a_session_that_is_not_here_gets_404_and_is_not_made(self):
        closed = []
        a = await Server(close=closed.append).run()
        for _ in range(2):
            self.assertEqual((await a.call("DELETE")).status, 200)
        self.assertEqual([session.is_gone for session in closed], [True])
        answers = [await a.call("GET"), await a.call("POST"), await a.request("GET", "/", session="room-1")]
        self.assertEqual([answer.status for answer in answers], [404] * 3)
        self.assertFalse((await a.connect("c")).is_accepted)
        self.assertEqual((a.sessions.all(), a.sessions.get("room-1")), ([], None))

    async def test_a_request_that_names_no_session_reaches_none(self):
        a = await Server().run()
        self.assertEqual((await a.request("GET", "/")).status, 404)
        socket = Socket(a.app, {})
        await socket.handler
        self.assertFalse(socket.is_accepted)

    async def test_a_body_that_breaks_off_makes_no_session(self):
        a = Server()
        events = [{"type": "http.request", "body": b"[]", "more_body": True}, {"type": "http.disconnect"}]

        async def receive():
            return events.pop(0)

        await a.app({"type": "http", "method": "PUT", "path": "/secret/x", "headers": []}, receive, None)
        self.assertEqual(a.sessions.all(), [])

    async def test_a_state_that_cannot_be_read_or_written_gets_500_with_the_cause(self):
        a = Server()
        with self.assertLogs("sojourn"):
            self.assertEqual((await a.call("PUT", b"[broken")).status, 500)
            self.assertEqual(a.sessions.all(), [])
            (await a.run()).session.state.append({1})
            answer = await a.freeze()
        self.assertEqual(answer.status, 500)
        self.assertIn(b"`save` and `load`", answer.body)

    async def test_mistakes_are_named(self):
        for options, cause in [
            ({"save": str}, "both `save` and `load`"),
            ({"sockets": "keep"}, '"resume" or "reconnect"'),
            ({"close_code": 1006}, "1006 is not a close code"),
            ({"patience": 0}, "above 0"),
        ]:
            with self.assertRaisesRegex((TypeError, ValueError), cause):
                Sessions(create=list, **options)
        del os.environ["SOJOURN_STATE_PATH"]
        with self.assertRaisesRegex(NoSession, "sojourn dev"):
            Sessions(create=list).of({})
