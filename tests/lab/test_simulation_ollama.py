"""One simulated Ollama, against times worked out by hand."""

from dataclasses import replace

import pytest

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import Prompt
from lmedge_lab.simulation.clock import Clock
from lmedge_lab.simulation.network import Link
from lmedge_lab.simulation.ollama import Generation, Ollama

# Each tag loads in 2 s, prefills 100 tokens a second and decodes 10.
DEVICE = Device("box", decode_gb_s=10, prefill_rate=100, load_gb_s=0.5, memory_gb=8, max_resident=2)
A, B, C = (SimulatedTag(name, 10**9, "Q8_0", 10**9) for name in "abc")


class Asker:
    def __init__(self, clock):
        self._clock, self.heard, self.timings = clock, {}, None

    def reached(self, tokens):
        self.heard["first"] = self._clock.now

    def done(self, timings):
        self.heard["done"], self.timings = self._clock.now, timings

    def out_of_memory(self):
        self.heard["out of memory"] = self._clock.now

    def overflowed(self):
        self.heard["overflowed"] = self._clock.now


class Bench:
    def __init__(self, **figures):
        self.clock = Clock()
        self.ollama = Ollama(replace(DEVICE, **figures), self.clock, lambda: None)

    def ask(self, at, tag=A, tokens=50, window=4096, text=None, leaves_at=None):
        asker, text = Asker(self.clock), text or chr(200 + round(at)) * 360
        prompt = Prompt(text, round(len(text) / 3.6))
        generation = Generation(asker, tag, window, prompt, "answer", tokens, [1])
        self.clock.at(at, lambda: self.ollama.submit(generation))
        if leaves_at:
            self.clock.at(leaves_at, lambda: self.ollama.release(generation))
        return asker

    def run(self):
        self.clock.run_while(lambda: True)


def test_a_cold_request_loads_prefills_and_decodes():
    bench = Bench()
    asker = bench.ask(0)
    bench.run()
    assert asker.heard == pytest.approx({"first": 3.1, "done": 8})
    timings = asker.timings
    assert (timings.prompt_tokens, timings.answer_tokens) == (100, 50)
    assert (timings.load_s, timings.prefill_s, timings.decode_s, timings.total_s) == pytest.approx((2, 1, 5, 8))


@pytest.mark.parametrize(
    ("at", "window", "load_s"), [(307, 4096, 0), (309, 4096, 2), (10, 8192, 2)], ids=["warm", "expired", "other window"]
)
def test_a_model_stays_for_five_idle_minutes_with_one_window(at, window, load_s):
    bench = Bench()
    bench.ask(0)
    second = bench.ask(at, window=window)
    bench.run()
    assert second.timings.load_s == pytest.approx(load_s)


def test_streams_slow_each_other_only_while_both_run():
    bench = Bench(slots=2)
    long, short = bench.ask(0, tokens=100), bench.ask(5, tokens=20)
    bench.run()
    assert short.heard["done"] == pytest.approx(5 + 1 + 20 * 0.135)
    assert long.heard["done"] == pytest.approx(8.7 + (100 - 20 - 3.7 / 0.135) * 0.1)


def test_a_request_beyond_the_slots_waits_for_one():
    bench = Bench()
    bench.ask(0)
    second = bench.ask(4)
    bench.run()
    assert second.heard["done"] == pytest.approx(14)


def test_eviction_goes_by_the_hash_of_the_weights_and_not_by_recent_use():
    bench = Bench()
    lowest, middle, highest = sorted([A, B, C], key=lambda tag: tag.weights_hash)
    askers = [bench.ask(20 * i, tag) for i, tag in enumerate([middle, lowest, highest, middle, lowest])]
    bench.run()
    assert [asker.timings.load_s for asker in askers] == pytest.approx([2, 2, 2, 0, 2])


def test_a_load_waits_for_a_busy_victim():
    bench = Bench(max_resident=1)
    bench.ask(0)
    second = bench.ask(4, B)
    bench.run()
    assert second.timings.load_s == pytest.approx(4 + 2)


def test_a_follow_up_pays_only_for_what_is_new_unless_another_prompt_came_between():
    for interrupted, prefill_s in ((False, 0.1), (True, 1.1)):
        bench = Bench()
        bench.ask(0, text="x" * 361)
        if interrupted:
            bench.ask(20)
        follow_up = bench.ask(40, text="x" * 361 + "y" * 35)
        bench.run()
        assert follow_up.timings.prefill_s == pytest.approx(prefill_s)


def test_what_does_not_fit_is_refused():
    bench = Bench(memory_gb=1.5)
    large, long = bench.ask(0, window=32_768), bench.ask(10, window=100)
    bench.run()
    assert (large.heard, long.heard) == ({"out of memory": 0}, {"overflowed": 12})


@pytest.mark.parametrize(("leaves_at", "done_at"), [(1.5, 1.5 + 8), (4, 4 + 6)], ids=["loading", "decoding"])
def test_a_client_that_leaves_frees_the_node(leaves_at, done_at):
    bench = Bench()
    first, second = bench.ask(0, leaves_at=leaves_at), bench.ask(1)
    bench.run()
    assert "done" not in first.heard
    assert second.heard["done"] == pytest.approx(done_at)


def test_a_link_waits_out_an_outage_and_wraps_round():
    assert Link((8,)).transfer_s(500_000, 0) == 0.5
    assert Link((8, 0, 16), offset_s=0.5).transfer_s(3_000_000, 0) == pytest.approx(0.5 + 1 + 1 + 0.5)


def test_a_kept_tag_never_expires_and_comes_back_only_when_there_is_room():
    bench = Bench(max_resident=1)
    bench.ollama.start_with([A])
    warm, evicting, soon, later = bench.ask(1_000), bench.ask(2_000, B), bench.ask(2_100, B), bench.ask(3_000)
    bench.run()
    assert [each.timings.load_s for each in (warm, evicting, soon, later)] == pytest.approx([0, 2, 0, 0])
    assert (list(bench.ollama.runners), bench.ollama.loads) == (["a"], 2)
