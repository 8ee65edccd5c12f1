"""How many prompts a runner keeps is learned from the conversations that come back to it."""

import pytest

from lmedge_predictors.observation import Timings
from lmedge_router.plan import plan
from lmedge_router.state.conversations import MOST_SPARE
from tests.builders import make_cluster, make_tag, placed
from tests.router.playing import turn

M = make_tag()
# Reading the whole of a prompt takes the node "slow" 10 s.
KEPT, LOST = Timings(2_000, 9, prefill_s=0.3), Timings(2_000, 9, prefill_s=9)


class Chats:
    def __init__(self):
        nodes = [("slow", 80, 200), ("fast", 100, 250)]
        self.cluster = make_cluster(
            *({"name": n, "tags": [M], "resident": [M], "gb_s": g, "prefill_tokens_s": p} for n, g, p in nodes)
        )
        self.turns, self.now = {}, 0

    def ticket(self, name, **more):
        texts = (name.ljust(8_000, "."), *("answer", "why?") * self.turns.get(name, 0))
        return turn(f"{self.now}", *texts, arrival=self.now, prompt_tokens=2_000, **more)

    def say(self, names, timings=LOST, **more):
        """The next turn of each of these conversations, on the node "slow"."""
        history = self.cluster.history
        for name in names:
            [placement] = plan([self.ticket(name, node="slow", **more)], self.cluster.view(), self.now)
            history.observe([placement], self.now)
            history.conversations.note_prefill(placement, timings)
            self.turns[name], self.now = self.turns.get(name, 0) + 1, self.now + 1_000
            history.observe([], self.now - 990)

    def stays(self, name):
        [(_, node)] = placed([self.ticket(name)], self.cluster, now=self.now).values()
        return node == "slow"


@pytest.mark.parametrize(
    ("timings", "stays"),
    [
        (KEPT, True),
        (LOST, False),
        pytest.param(Timings(2_000, 9, prefill_s=9, cached_tokens=1_980), True, id="a count goes before a slow time"),
        pytest.param(Timings(2_000, 9, prefill_s=0.3, cached_tokens=3), False, id="and before a quick one"),
        pytest.param(Timings(), False, id="no account"),
    ],
)
def test_a_conversation_that_lost_its_slot_stays_only_where_another_was_found_cached(timings, stays):
    chats = Chats()
    chats.say("ab")
    assert not chats.stays("a")
    chats.say("a", timings)
    assert chats.stays("b") == stays


def test_a_prompt_that_was_in_its_slot_or_was_never_seen_shows_nothing():
    chats = Chats()
    chats.say("aabb", KEPT)
    assert not chats.stays("a")


def test_a_small_cache_is_trusted_as_far_as_it_goes():
    chats = Chats()
    chats.say("abcd")
    chats.say("a", KEPT)
    chats.say("efg")
    assert [name for name in "bcdaefg" if chats.stays(name)] == list("bcdaefg")
    chats.say("b", LOST)
    assert [name for name in "cdaefgb" if chats.stays(name)] == list("efgb")


def test_the_record_is_bounded_and_a_load_empties_it():
    chats, names = Chats(), [f"chat {number}" for number in range(3 * MOST_SPARE)]
    chats.say(names)
    chats.say([names[-1 - MOST_SPARE]], KEPT)
    assert sum(map(chats.stays, names)) == 1 + MOST_SPARE
    assert len(chats.cluster.history.conversations.caches["slow", "m"].prompts) <= 2 + MOST_SPARE
    chats.say(["wide"], min_window=16_000)
    assert not any(map(chats.stays, names))
