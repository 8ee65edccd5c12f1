"""How long one node keeps its models, and how many at once, going by which of its requests had to load one."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lmedge_lab.replay.history import Ran
from lmedge_lab.residency import DEFAULT_KEEP_ALIVE_S

# The values that people give OLLAMA_KEEP_ALIVE and `keep_alive`.
_KEEP_ALIVES_S = (0.0, 2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0, 1_800.0, 3_600.0, 14_400.0, 86_400.0)


class Retention(NamedTuple):
    keep_alive_s: float
    keep_alives_s: dict[str, float]  # by the key of each tag that was used
    most_models: int  # seen in memory together
    most_bytes: float
    evicts: bool  # a model was seen to be pushed out by another


class _Return(NamedTuple):
    """A use of a model that had been used before."""

    key: str
    idle_s: float
    was_gone: bool
    had_rival: bool  # another model was loaded meanwhile


def retention_of(uses: Sequence[Ran], memory_bytes: Mapping[str, float]) -> Retention:
    """`uses` are the node's finished requests. `memory_bytes` is by a tag's key."""
    returns: list[_Return] = []
    stays: dict[str, list[list[float]]] = defaultdict(list)  # by weights: periods in which it was surely in memory
    windows: dict[str, int] = {}
    loaded_at = -math.inf
    for ran in sorted(uses, key=lambda ran: ran.placed_at):
        own, was_gone = stays[ran.tag.weights], ran.loading_s > 0
        # A change of window reloads a model, however long the node would have kept it.
        if own and windows[ran.tag.weights] == ran.placement.window and ran.placed_at >= own[-1][1]:
            returns.append(_Return(ran.tag.key, ran.placed_at - own[-1][1], was_gone, loaded_at > own[-1][1]))
        if own and (not was_gone or ran.placed_at < own[-1][1]):
            own[-1][1] = max(own[-1][1], ran.ended_at)
        else:
            own.append([ran.placed_at + ran.loading_s, ran.ended_at])
        windows[ran.tag.weights] = ran.placement.window
        loaded_at = max(loaded_at, ran.placed_at + ran.loading_s) if was_gone else loaded_at

    usual_s = _likeliest_s(returns, DEFAULT_KEEP_ALIVE_S)
    keys = {ran.tag.key for ran in uses}
    by_tag = {key: _likeliest_s([each for each in returns if each.key == key], usual_s) for key in keys}
    sizes = {ran.tag.weights: memory_bytes[ran.tag.key] for ran in uses}
    evicts = any(each.was_gone and each.had_rival and each.idle_s < by_tag[each.key] for each in returns)
    return Retention(usual_s, by_tag, *_most_together(stays, sizes), evicts)


def _likeliest_s(returns: Sequence[_Return], assumed_s: float) -> float:
    """The keep-alive that explains most returns. It must explain two more than the assumed one: a node may restart."""
    telling = [each for each in returns if not (each.was_gone and each.had_rival)]

    def doubt(keep_alive_s: float) -> tuple[float, float]:
        misses = sum((each.idle_s > keep_alive_s) != each.was_gone for each in telling)
        distance = abs(math.log(min(keep_alive_s, 1e9) + 1) - math.log(min(assumed_s, 1e9) + 1))
        return misses + 1.5 * (keep_alive_s != assumed_s), distance

    return min((*_KEEP_ALIVES_S, math.inf), key=doubt)


def _most_together(stays: Mapping[str, list[list[float]]], sizes: Mapping[str, float]) -> tuple[int, float]:
    steps = [(at, step, weights) for weights, own in stays.items() for stay in own for at, step in _steps(*stay)]
    models, held_bytes, most_models, most_bytes = 0, 0.0, 1, max(sizes.values(), default=0.0)
    for _, step, weights in sorted(steps):
        models, held_bytes = models + step, held_bytes + step * sizes[weights]
        most_models, most_bytes = max(most_models, models), max(most_bytes, held_bytes)
    return most_models, most_bytes


def _steps(began: float, ended: float) -> tuple[tuple[float, int], ...]:
    return ((began, 1), (ended, -1)) if ended > began else ()
