"""One Ollama server in simulated time. It keeps the stand-in's rules, which standin/runners.py lists."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import CHARS_PER_TOKEN, Prompt, PromptCache
from lmedge_lab.residency import DEFAULT_KEEP_ALIVE_S, in_the_way, slots_for, window_for
from lmedge_lab.simulation.clock import Clock, Timer
from lmedge_predictors.observation import Timings


class Client(Protocol):
    def reached(self, tokens: int) -> None: ...
    def done(self, timings: Timings) -> None: ...
    def out_of_memory(self) -> None: ...
    def overflowed(self) -> None: ...


class _Keeper:
    """The client of a load that `keep_loaded` asks for. It wants no answer."""

    def reached(self, tokens: int) -> None: ...
    def done(self, timings: Timings) -> None: ...
    def out_of_memory(self) -> None: ...
    def overflowed(self) -> None: ...


class Runner:
    def __init__(self, tag: SimulatedTag, window: int, slots: int, keep_alive_s: float, spare_prompts: int) -> None:
        self.tag = tag
        self.window, self.slots = window, slots
        self.memory_bytes = tag.memory_bytes(window, slots)
        self.keep_alive_s = keep_alive_s
        self.cache = PromptCache(slots + spare_prompts)
        self.users = 0
        self.slot_line: deque[Generation] = deque()
        self.expiry = Timer()


@dataclass(eq=False, slots=True)
class Generation:
    client: Client
    tag: SimulatedTag
    window: int
    prompt: Prompt
    answer: str
    tokens: int
    marks: list[int]  # the client hears when this many tokens are out. Ascending, and none above `tokens`.
    runner: Runner | None = None
    timer: Timer = field(default_factory=Timer)
    arrived_at: float = 0.0
    load_s: float = 0.0
    loaded: bool = False
    prefill_from: float = 0.0
    decode_from: float = 0.0
    decoded: float = 0.0
    decoded_at: float = 0.0
    token_s: float | None = None  # None until it decodes

    def decoded_by(self, now: float) -> float:
        return self.decoded + (now - self.decoded_at) / self.token_s if self.token_s else self.decoded


class Ollama:
    def __init__(
        self,
        device: Device,
        clock: Clock,
        on_residents_changed: Callable[[], None],
        keep_alive_s: Mapping[str, float] | None = None,
    ) -> None:
        self.device = device
        self.runners: dict[str, Runner] = {}
        self.loads = 0
        self._clock = clock
        self._on_residents_changed = on_residents_changed
        self._load_line: deque[Generation] = deque()
        self._streams: list[Generation] = []
        self._keep_alive_s = keep_alive_s or {}
        self._kept: Sequence[SimulatedTag] = ()

    def start_with(self, kept: Sequence[SimulatedTag], loaded: Sequence[SimulatedTag] = ()) -> None:
        """Those of these tags that fit are in memory at once. The kept ones never expire."""
        self._kept = kept
        for tag in (*kept, *loaded):
            if runner := self._if_room(tag):
                self.runners[tag.weights_name] = runner
                self._rest(runner)

    def restore_kept(self) -> None:
        """A kept tag that was evicted is loaded again once the node is idle, and only if that evicts nothing."""
        if not self._kept or self._load_line or any(runner.users for runner in self.runners.values()):
            return
        if runner := next(filter(None, map(self._if_room, self._kept)), None):
            self.submit(Generation(_Keeper(), runner.tag, runner.window, Prompt("", 0), "", 0, []))

    def submit(self, generation: Generation) -> None:
        generation.arrived_at = self._clock.now
        if runner := self._suitable(generation):
            self._join(generation, runner)
        else:
            self._load_line.append(generation)
            self._advance_loads()

    def release(self, generation: Generation) -> None:
        """It has ended, or its client has left. A load that only it wanted is given up."""
        generation.timer.cancel()
        runner, generation.runner = generation.runner, None
        if generation in self._load_line:
            self._load_line.remove(generation)
        if generation in self._streams:
            self._streams.remove(generation)
            self._repace()
        if runner:
            runner.users -= 1
            if generation in runner.slot_line:
                runner.slot_line.remove(generation)
            elif runner.slot_line:
                self._prefill(runner.slot_line.popleft(), runner)
            self._rest(runner)
        self._advance_loads()

    def switch_off(self) -> None:
        for generation in (*self._load_line, *self._streams):
            generation.timer.cancel()
            generation.runner = None
        for runner in self.runners.values():
            runner.expiry.cancel()
            for generation in runner.slot_line:
                generation.runner = None
        self.runners, self._load_line, self._streams = {}, deque(), []

    def _suitable(self, generation: Generation) -> Runner | None:
        runner = self.runners.get(generation.tag.weights_name)
        return runner if runner and runner.window == generation.window else None

    def _runner(self, tag: SimulatedTag, window: int) -> Runner:
        is_kept = any(kept.weights_name == tag.weights_name for kept in self._kept)
        keep_alive_s = math.inf if is_kept else self._keep_alive_s.get(tag.name, DEFAULT_KEEP_ALIVE_S)
        return Runner(tag, window, slots_for(self.device, tag), keep_alive_s, self.device.spare_prompts)

    def _if_room(self, tag: SimulatedTag) -> Runner | None:
        runner = self._runner(tag, window_for(self.device, tag, 0))
        fits = runner.memory_bytes <= self.device.memory_bytes
        return runner if fits and not in_the_way(self.device, self.runners.values(), runner) else None

    def _rest(self, runner: Runner) -> None:
        if not runner.users and runner.keep_alive_s < math.inf:
            runner.expiry = self._clock.after(runner.keep_alive_s, partial(self._expire, runner))

    def _expire(self, runner: Runner) -> None:
        self._unload(runner)
        self.restore_kept()

    def _unload(self, runner: Runner) -> None:
        runner.expiry.cancel()
        del self.runners[runner.tag.weights_name]
        self._on_residents_changed()

    def _advance_loads(self) -> None:
        while self._load_line and not (first := self._load_line[0]).timer.action:
            if runner := self._suitable(first):
                self._join(self._load_line.popleft(), runner)
                continue
            newcomer = self._runner(first.tag, first.window)
            while victim := in_the_way(self.device, self.runners.values(), newcomer):
                if victim.users:
                    return
                self._unload(victim)
            if newcomer.memory_bytes > self.device.memory_bytes:
                self._load_line.popleft().client.out_of_memory()
            else:
                load_s = self.device.load_s(first.tag.file_bytes)
                first.timer = self._clock.after(load_s, partial(self._loaded, newcomer))
        self.restore_kept()

    def _loaded(self, runner: Runner) -> None:
        self.runners[runner.tag.weights_name] = runner
        self.loads += 1
        self._on_residents_changed()
        self._load_line[0].loaded = True
        self._advance_loads()

    def _join(self, generation: Generation, runner: Runner) -> None:
        if isinstance(generation.client, _Keeper):
            return
        generation.runner, generation.load_s = runner, self._clock.now - generation.arrived_at
        runner.expiry.cancel()
        runner.users += 1
        if runner.users > runner.slots:
            runner.slot_line.append(generation)
        else:
            self._prefill(generation, runner)

    def _prefill(self, generation: Generation, runner: Runner) -> None:
        generation.prefill_from = self._clock.now
        self._streams.append(generation)
        self._repace()
        if generation.prompt.tokens >= runner.window:
            generation.timer = self._clock.after(0, partial(self._overflow, generation))
            return
        uncached = runner.cache.uncached_tokens(generation.prompt, CHARS_PER_TOKEN)
        prefill_s = self.device.prefill_s(generation.tag.parameters, uncached)
        generation.timer = self._clock.after(prefill_s, partial(self._decode, generation, runner))

    def _overflow(self, generation: Generation) -> None:
        self.release(generation)
        generation.client.overflowed()

    def _decode(self, generation: Generation, runner: Runner) -> None:
        runner.cache.remember(generation.prompt.text + generation.answer)
        generation.decode_from = self._clock.now
        self._pace(generation)

    def _repace(self) -> None:
        for generation in self._streams:
            if generation.token_s is not None:
                self._pace(generation)

    def _pace(self, generation: Generation) -> None:
        now = self._clock.now
        generation.decoded, generation.decoded_at = generation.decoded_by(now), now
        generation.token_s = self.device.decode_s(generation.tag.file_bytes, 1, len(self._streams))
        left = (generation.marks[0] if generation.marks else generation.tokens) - generation.decoded
        generation.timer.cancel()
        generation.timer = self._clock.after(left * generation.token_s, partial(self._progress, generation))

    def _progress(self, generation: Generation) -> None:
        if generation.marks:
            tokens = generation.marks.pop(0)
            self._pace(generation)
            generation.client.reached(tokens)
            return
        now = self._clock.now
        self.release(generation)
        prefill_s, decode_s = generation.decode_from - generation.prefill_from, now - generation.decode_from
        counts = generation.prompt.tokens, generation.tokens
        generation.client.done(Timings(*counts, generation.load_s, prefill_s, decode_s, now - generation.arrived_at))
