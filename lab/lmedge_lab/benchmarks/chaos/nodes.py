"""Stand-ins that give each visit its answer, unless they are in a bad spell."""

import asyncio
import contextlib
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from lmedge_config.schema import NodeSettings
from lmedge_lab.benchmarks.chaos.visits import COLD_TAG, TAGS, Visit, expected_text
from lmedge_lab.devices import Device
from lmedge_lab.standin import Answer, Fault, Hold, Replay, StandIn
from lmedge_lab.standin.script import Scripted

# The node that never fails. It is the slowest, so that the others are always worth going back to.
STEADY = "steady"

_FAULTS = {
    "refuses": Fault("status", status=503, message="server busy, please try again"),
    "fails at once": Fault("status"),
    "runs out of memory": Fault("status", message="cudaMalloc failed: out of memory"),
    "loses the tag": Fault("status", status=404, message="model 'x' not found"),
    "hangs": Fault("hang"),
    "hangs mid-answer": Fault("hang", 3),
    "sends garbage": Fault("garbage"),
    "sends garbage mid-answer": Fault("garbage", 2),
    "sends an endless line": Fault("endless_line"),
    "disconnects": Fault("disconnect"),
    "disconnects mid-answer": Fault("disconnect", 3),
    "crashes mid-answer": Fault("error_line", 2),
    "sends nothing": Fault("silent_end"),
    "ends mid-answer": Fault("silent_end", 3),
}
_SPELLS = ("dies", "freezes", *_FAULTS)
_WELL_REQUESTS, _ILL_S = (3, 40), (0.1, 0.8)
# More than the sockets between a node and a client can hold.
_FLOOD = Replay(200, {}, [*[b'{"message":{"content":"%b"}}\n' % (b"x" * 2**16)] * 400, b'{"done":true}\n'])


class Host:
    def __init__(self, name: str, slots: int, visits: Sequence[Visit] = ()) -> None:
        self.name, self.slots, self._visits = name, slots, visits
        device = Device(name, 1_000 if name == STEADY else 2_000, 100_000, 10, memory_gb=64, slots=slots)
        self.standin = StandIn(device, (*TAGS, COLD_TAG))
        self.standin.respond = self._respond
        self.on_arrival: Callable[[int], None] = lambda _: None
        self.spells: Counter[str] = Counter()
        self.cut_short: Counter[int] = Counter()
        """For each visit, how often this node broke its answer after the first token."""
        self._fault: Fault | None = None
        self._asked = asyncio.Event()

    @property
    def settings(self) -> NodeSettings:
        return NodeSettings(self.standin.url, self.name, self.slots)

    async def misbehave(self, spells: Iterator[str], source: random.Random) -> None:
        """Spells begin and end by requests, or a benched node would sit them out unseen and never be seen well."""
        await self._requests(1)
        for spell in spells:
            await self._suffer(spell, source.uniform(*_ILL_S))
            await self._requests(source.randint(*_WELL_REQUESTS))

    async def _requests(self, count: int) -> None:
        for _ in range(count):
            self._asked.clear()
            await self._asked.wait()

    async def _suffer(self, spell: str, length_s: float) -> None:
        if spell in _FAULTS:
            self._fault = _FAULTS[spell]
            await self._requests(1)
            self.spells[spell] += 1
            await asyncio.sleep(length_s)
            self._fault = None
            return
        self.spells[spell] += 1
        await asyncio.sleep(length_s / 100)
        await self.standin.stop()
        await (self._freeze(4 * length_s) if spell == "freezes" else asyncio.sleep(length_s))
        await self.standin.start()

    async def _freeze(self, length_s: float) -> None:
        """Accepts connections, for listings too, and answers none."""
        writers: list[asyncio.StreamWriter] = []
        mute = await asyncio.start_server(lambda _, writer: writers.append(writer), "127.0.0.1", self.standin.port)
        try:
            with contextlib.closing(mute):
                await asyncio.sleep(length_s)
        finally:
            for writer in writers:
                writer.transport.abort()

    def _respond(self, tag: str, prompt: str) -> Scripted | None:
        options = self.standin.requests[-1].get("options", {})
        if (number := options.get("seed")) is None:
            return None
        self._asked.set()
        self.on_arrival(number)
        if self._fault:
            self.cut_short[number] += self._fault.after_lines > 0
            return replace(self._fault, answer=Answer(expected_text(number)))
        match self._visits[number].leaves if self._visits else None:
            # Before it resumes an answer, LMEdge asks for one token, to have the prompt counted.
            case "not reading" | "never reading" if options.get("num_predict") != 1:
                return _FLOOD
            case "streaming":
                # Never released, so the slot comes back only if the proxy hangs up.
                return Hold(after_lines=2)
            case "loading":
                return Hold()
        return Answer(expected_text(number))


def dealt_spells(source: random.Random, stalls: bool) -> Iterator[str]:
    spells = [spell for spell in _SPELLS if stalls or not spell.startswith("hangs")]
    while True:
        yield from source.sample(spells, len(spells))
