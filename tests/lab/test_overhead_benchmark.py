import sys

import pytest

from lmedge_lab.benchmarks.client import Reply
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.backends import compare_backends
from lmedge_lab.benchmarks.overhead.canned import OPENAI, Pace, word
from lmedge_lab.benchmarks.overhead.client import check
from lmedge_lab.benchmarks.overhead.comparison import compare
from lmedge_lab.benchmarks.overhead.stage import Sizes


@pytest.mark.skipif(sys.platform != "linux", reason="processor time is read from /proc")
async def test_lmedge_and_the_relay_are_measured_on_whole_answers():
    sizes = Sizes(requests=2, seconds=0.01, concurrency=2, training_traces=0, scale=1)
    found = {name: measures async for name, measures in compare(sizes, None, None)}

    for proxy in ("LMEdge", "bare relay"):
        assert found[f"{proxy}, first chunk ms"]["no proxy p50"] > 0
        assert found[f"{proxy}, not streamed"]["requests/s"] > 0
        assert found[f"{proxy}, process"]["resident MB"] > 10
    for proxy in ("LMEdge", "LMEdge with a named tag"):
        assert set(found[f"CPU, {proxy} / bare relay"]) == {"not streamed", "paced stream"}


@pytest.mark.skipif(sys.platform != "linux", reason="processor time is read from /proc")
async def test_both_kinds_of_node_are_measured_on_whole_answers():
    sizes = Sizes(requests=2, seconds=0.01, concurrency=2, training_traces=0, scale=0.1)
    found = {name: set(measures) async for name, measures in compare_backends(sizes)}
    assert found["CPU ms, paced stream"] == {"Ollama", "llama-server", "llama-server / Ollama"}


@pytest.mark.parametrize("lost", range(3))
def test_a_stream_that_lacks_a_part_is_refused(lost):
    parts = [OPENAI.piece("tag", word(0)), OPENAI.piece("tag", word(1)), OPENAI.last("tag", 1, Pace(2))]
    check(Reply(b"".join(parts), True, 0, 0), "a proxy", 2)
    del parts[lost]
    with pytest.raises(BenchmarkError, match="a proxy did not give the whole answer"):
        check(Reply(b"".join(parts), True, 0, 0), "a proxy", 2)
