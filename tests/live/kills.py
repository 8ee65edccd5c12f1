"""Kills a real node in the middle of an answer, and compares what the client gets with an unbroken answer.

`python -m tests.live.kills` does so at many points, for each kind of server, and prints what it finds.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import re
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from lmedge_lab.benchmarks.real.nodes import link_weights
from tests.live.llama import FILE, LlamaServer
from tests.live.models import CHAT, built_models
from tests.live.servers import OllamaServer
from tests.rig import running_rig, until

_PIECE = re.compile(rb'"(content|thinking|reasoning_content|response|text)":"[^"].*\n')
_PROMPTS = (
    "Write a long story about a lighthouse keeper.",
    "Write a Python function that sorts a list, and explain it.",
    "Repeat this three times: café, naïve, 潮, 🌊.",
)


class Relay:
    """Passes connections on to a server, so that a test decides when a node appears and how far its answer gets."""

    def __init__(self, server):
        self.server, self.is_open, self.pieces_left = server, True, None

    @contextlib.asynccontextmanager
    async def listening(self):
        async with await asyncio.start_server(self._relay, "127.0.0.1", 0) as listener:
            self.url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
            yield self

    async def _relay(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if self.is_open:
                replies, requests = await asyncio.open_connection("127.0.0.1", self.server.port, limit=2**24)
                asking = asyncio.create_task(self._copy(reader, requests))
                await self._copy(replies, writer, is_reply=True)
                asking.cancel()

    async def _copy(self, reader, writer, is_reply=False):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (data := await reader.read(2**16)) and self.is_open:
                ends = [found.end() for found in _PIECE.finditer(data)] if is_reply and self.pieces_left else []
                if ends and len(ends) >= self.pieces_left:
                    writer.write(data[: ends[self.pieces_left - 1]])
                    self.pieces_left = None
                    await until(lambda: not self.server.process)
                    return
                self.pieces_left = self.pieces_left and self.pieces_left - len(ends)
                writer.write(data)


class Heard(NamedTuple):
    text: str
    reasoning: str
    usage: tuple[int, int]
    reason: str
    report: dict
    pause_s: float  # between the piece before the kill and the one after it
    pieces: list[str]
    leads: list[float]  # with logprobs: by how much each piece's token beat the next best


async def listen(rig, fields, after=None, kill=None):
    pieces, times, leads, reason, report = [], [], [], None, None
    stream = await rig.chat(stream=True, temperature=0, stream_options={"include_usage": True}, **fields)
    async for chunk in stream:
        report = getattr(chunk, "lmedge", report)
        for choice in chunk.choices:
            piece, reason = (choice.delta.content or "", getattr(choice.delta, "reasoning", "")), choice.finish_reason
            if any(piece):
                pieces.append(piece)
                if choice.logprobs and len(top := choice.logprobs.content[0].top_logprobs) > 1:
                    leads.append(top[0].logprob - top[1].logprob)
                if len(pieces) == after:
                    await kill()
                times.append(time.monotonic())
    text, reasoning = map("".join, zip(*pieces, strict=True))
    pause_s = times[after] - times[after - 1] if after and after < len(times) else 0.0
    usage = chunk.usage.prompt_tokens, chunk.usage.completion_tokens
    return Heard(text, reasoning, usage, reason, report, pause_s, [*map("".join, pieces)], leads)


class Pair(NamedTuple):
    rig: object
    victim: Relay
    spare: Relay

    async def until_up(self, *wanted):
        def holds(status):
            return tuple(node["healthy"] and not node["benched"] for node in status["nodes"]) == wanted

        await self.rig.until_status(holds, limit_s=400)

    async def unbroken(self, **fields):
        return await listen(
            self.rig, fields | {"extra_body": {"lmedge": {"node": "a"}, **fields.get("extra_body", {})}}
        )

    async def broken(self, after, **fields):
        """The spare node is out of sight until the answer has begun, so that it is the victim that begins it."""

        async def kill():
            self.spare.is_open = True
            await self.until_up(True, True)
            self.victim.server.stop()

        self.spare.is_open = False
        await self.until_up(True, False)
        self.victim.pieces_left = after
        return await listen(self.rig, fields, after, kill)

    async def revive(self, model):
        await asyncio.to_thread(self.victim.server.start)

        async def answers():
            # An answer closes its circuit breaker, which would otherwise stay open twice as long after each kill.
            return (await self.rig.post(model=model, max_tokens=1, lmedge={"node": "a"})).is_success

        await until(answers, 400)
        await self.until_up(True, True)


@contextlib.asynccontextmanager
async def paired(folder, victim, spare):
    async with Relay(victim).listening() as first, Relay(spare).listening() as second:
        async with running_rig(
            folder, [first.url, second.url], {"discovery_s": 0.2, "learning": {"probe_s": 0}}
        ) as rig:
            await (pair := Pair(rig, first, second)).until_up(True, True)
            yield pair
        first.is_open = second.is_open = False


async def _report(folder, kind, servers):
    pauses, leads, miscounted, unsteady = [], [], 0, 0
    async with paired(folder, *servers) as pair:
        model = CHAT if kind == "Ollama" else FILE
        for prompt in _PROMPTS:
            fields = {"prompt": prompt, "model": model, "max_tokens": 48}
            whole = await pair.unbroken(logprobs=True, top_logprobs=2, **fields)
            # A server can differ from itself, since a prompt in its cache is computed in another order.
            again = [await listen(pair.rig, fields | {"extra_body": {"lmedge": {"node": "b"}}}) for _ in range(2)]
            unsteady += any(each.text != whole.text for each in again)
            for after in (each for each in (1, 2, 3, 5, 8, 11, 14, 17, 21, 26) if each < len(whole.pieces)):
                got = await pair.broken(after, **fields)
                assert got.report["node"] == "b", got
                pauses.append(got.pause_s)
                miscounted += got.text == whole.text and got.usage != whole.usage
                if got.text != whole.text:
                    pairs = itertools.zip_longest(whole.pieces, got.pieces)
                    first = next(index for index, (one, other) in enumerate(pairs) if one != other)
                    leads.append(whole.leads[first] if first < len(whole.leads) else math.nan)
                    place = f"{whole.pieces[max(first - 3, 0) : first]}, where the lead was {leads[-1]:.2f}"
                    print(f"  killed after {after} pieces, differs after {first}: {place}")
                await pair.revive(model)
    same = len(pauses) - len(leads)
    print(f"{kind}: {same} of {len(pauses)} the same, of which {miscounted} with other usage")
    print(f"  with no kill, {unsteady} of {len(_PROMPTS)} prompts got another answer on a second or third run")
    print(f"  pause: median {statistics.median(pauses):.2f} s, longest {max(pauses):.2f} s", flush=True)


def main(arguments):
    """Any arguments go to llama-server, and Ollama is then left out."""
    logging.disable(logging.CRITICAL)
    models = built_models()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        file = link_weights(models, CHAT, folder / FILE)
        starts = {
            "llama-server": lambda name: LlamaServer(folder / name, "-m", file, "-c", 1_024, "-np", 1, *arguments)
        }
        starts |= {} if arguments else {"Ollama": lambda name: OllamaServer(folder / name, models)}
        for kind, start in starts.items():
            with start(f"{kind}-a") as victim, start(f"{kind}-b") as spare:
                asyncio.run(_report(folder / f"{kind}-a", kind, (victim, spare)))


if __name__ == "__main__":
    main(sys.argv[1:])
