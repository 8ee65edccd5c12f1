"""Under any order of events, each request ends once, each slot is released once, and nothing is sent after the end."""

import logging
from collections import Counter
from functools import partial

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from msgspec.structs import replace

from lmedge_config.schema import NodeSettings
from lmedge_predictors.request import Preferences, Tool, ToolCall
from lmedge_proxy.backends import faults
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Finished, Started
from lmedge_router.ticket import request_id_of
from tests.lifecycle.offline import CHAT, DONE, EMBEDDER, TOKEN, Offline
from tests.queueing import TITLE

KINDS = {
    "streamed": {},
    "whole": {"streamed": False},
    "background task": {"text": TITLE},
    "forced call": {"tools": (Tool("tide", "", {}),), "must_call_tool": True},
    "schema": {"format": {"type": "string"}},
    "deadline": {"preferences": Preferences(deadline_s=20)},
    "unloading": {"keep_alive": 0},
}
FAULTS = [
    *(
        partial(kind, problem="failed")
        for kind in (faults.NodeFault, *faults.NodeFault.__subclasses__())
        if kind not in (faults.Overflow, faults.LocalFailure)
    ),
    partial(faults.Overflow, text="too long"),
    partial(faults.CannotResume, problem="cannot go on"),
    partial(faults.Misdescribed, problem="has no tools"),
    partial(faults.SharedWindowFull, problem="is full"),
    partial(faults.LocalFailure, cause="ran short"),
]
A, B = (NodeSettings(f"http://{name}", name) for name in "ab")
ANY = st.integers(0, 7)


class AnyOrder(RuleBasedStateMachine):
    @initialize(loaded=st.booleans())
    def start(self, loaded):
        self.cluster = Offline(loaded=(CHAT.key, EMBEDDER.key) * loaded, routing={"max_wait_s": 100})
        self.asked, self.at_end = [], {}
        self.taken, self.released, self.late = Counter(), Counter(), []
        for lane in self.cluster.lanes:
            self._count_slots(lane.buffer)
        # A bug in a lane or in a load would be caught there, and show only in the log.
        self.errors, handler = [], logging.Handler(logging.ERROR)
        handler.emit = self.errors.append
        logging.getLogger().addHandler(handler)
        self.cluster.callback(logging.getLogger().removeHandler, handler)

    def _count_slots(self, buffer):
        commit, remove = buffer.commit, buffer.remove

        async def counted_commit(*given):
            for placement in (started := await commit(*given)):
                self.taken[placement.ticket_id] += 1
                self.late += [placement.ticket_id] * (request_id_of(placement.ticket_id) in self.at_end)
            return started

        def counted_remove(ticket_id):
            self.released[ticket_id] += ticket_id in self.taken
            remove(ticket_id)

        buffer.commit, buffer.remove = counted_commit, counted_remove

    @rule(kind=st.sampled_from([*KINDS, "embedding"]))
    def a_client_asks(self, kind):
        asked = self.cluster.embed() if kind == "embedding" else self.cluster.chat(**KINDS[kind])
        asked.task.add_done_callback(lambda _: self.at_end.setdefault(asked.tracer.trace.id, list(asked.events)))
        self.asked.append(asked)

    @precondition(lambda self: self.asked)
    @rule(which=ANY, and_then=st.sampled_from([None, TOKEN, DONE, FAULTS[0]]))
    def a_client_leaves(self, which, and_then):
        """A node may send something in the very same turn of the event loop."""
        self.asked[-1 - which % len(self.asked)].task.cancel()
        if and_then and self.cluster.calls:
            self.cluster.reply(and_then, to=which % len(self.cluster.calls))
        self.cluster.wait()

    @precondition(lambda self: self.cluster.calls)
    @rule(which=ANY, event=st.sampled_from([TOKEN, TOKEN, ToolCall("1", "tide", {}), DONE, DONE]))
    def a_node_answers(self, which, event):
        self.cluster.reply(event, to=which % len(self.cluster.calls))

    @precondition(lambda self: self.cluster.calls)
    @rule(which=ANY, fault=st.sampled_from(FAULTS))
    def a_node_fails(self, which, fault):
        self.cluster.reply(fault, to=which % len(self.cluster.calls))

    @rule(name=st.sampled_from("ab"))
    def a_node_stops_or_starts_answering_polls(self, name):
        self.cluster.frozen ^= {name}

    @rule(nodes=st.sampled_from([(A, B), (A,), (replace(A, name="c"), B), (replace(A, headers={"X-Key": "2"}), B)]))
    def the_settings_are_reloaded(self, nodes):
        self.cluster.reload(*nodes)

    @rule(seconds=st.sampled_from([0.3, 11, 70]))
    def time_passes(self, seconds):
        self.cluster.wait(seconds)

    @invariant()
    def no_slot_is_taken_or_released_twice_or_overfilled(self):
        assert max([0, *self.taken.values(), *self.released.values()]) <= 1
        # A request that only loads the model may run beside the one whose load it watches.
        working = (call for call in self.cluster.calls if getattr(call.request, "texts", 1))
        working = (call for call in working if not getattr(call.request, "load_only", False))
        assert max(Counter((call.node, type(call.request)) for call in working).values(), default=0) <= 1

    @invariant()
    def an_answer_starts_once_and_ends_once_and_nothing_follows(self):
        assert (self.late, self.errors) == ([], [])
        for asked in self.asked:
            kinds = [type(event) for event in asked.events]
            assert (Started in kinds[1:], Finished in kinds[:-1]) == (False, False)
            assert asked.events == self.at_end.get(asked.tracer.trace.id, asked.events)
            assert asked.error is None or (isinstance(asked.error, RequestError) and Finished not in kinds)
            if asked.task.done() and not (asked.task.cancelled() or asked.error):
                assert kinds[-1] is Finished or asked.tracer.trace.placement.policy == "embedding"

    def teardown(self):
        """With no more word from any node, the time limits alone must end every request and free every slot."""
        if not hasattr(self, "cluster"):
            return
        with self.cluster as cluster:
            for _ in range(200):
                if all(asked.task.done() for asked in self.asked) and not cluster.calls:
                    break
                cluster.wait(50)
            assert [asked for asked in self.asked if not asked.task.done()] == cluster.calls == []
            assert +self.released == self.taken
            assert [lane.backlog for lane in cluster.lanes] == [([], [])] * 2
            self.an_answer_starts_once_and_ends_once_and_nothing_follows()


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=60, stateful_step_count=30)
