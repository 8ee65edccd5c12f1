"""Who won a simulation, by how much, and what speaks against the result."""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from lmedge_lab.reports.page import percent
from lmedge_lab.reports.simulation_tables import Measure, figure
from lmedge_lab.simulation.results import Cell

# Student's t for a two-sided 95% interval, by degrees of freedom. A count between two entries takes the stricter.
_T_95 = {1: 12.71, 2: 4.30, 3: 3.18, 4: 2.78, 5: 2.57, 6: 2.45, 7: 2.36, 9: 2.26, 14: 2.14, 29: 2.05}
# A smaller loss of accuracy than this, which is one answer in a hundred, is left to the table.
_NOTABLE_ACCURACY = 0.01
_ROUNDING = 1e-9


class Entrant(NamedTuple):
    """A policy, or a scenario, at one rate."""

    name: str
    cell: Cell

    def mean(self, measure: Measure) -> float:
        spread = self.cell.spread(measure)
        return spread.mean if spread else math.inf

    @property
    def mean_s(self) -> float:
        """Infinite if it answered nothing."""
        return self.mean(lambda run: run.mean_s)

    @property
    def served(self) -> float:
        return self.mean(lambda run: run.serving_ratio)

    @property
    def accuracy(self) -> float:
        return self.mean(lambda run: run.accuracy)


class Contest(NamedTuple):
    """Two or more entrants at one rate. The lowest mean response time wins."""

    rate: float
    ranked: Sequence[Entrant]

    @property
    def winner(self) -> Entrant | None:
        first, second = self.ranked[:2]
        return None if math.isclose(first.mean_s, second.mean_s, rel_tol=_ROUNDING) else first

    @property
    def margin(self) -> float | None:
        """The share of the runner-up's time that the winner saves. None if the runner-up answered nothing."""
        first, second = self.ranked[:2]
        return 1 - first.mean_s / second.mean_s if math.isfinite(second.mean_s) else None

    @property
    def gains(self) -> list[float]:
        """For each seed, the logarithm of the runner-up's time over the winner's. Both met the same requests."""
        pairs = zip(self.ranked[0].cell.runs, self.ranked[1].cell.runs, strict=True)
        return [math.log(second.mean_s / first.mean_s) for first, second in pairs if first.mean_s and second.mean_s]

    @property
    def is_within_noise(self) -> bool:
        """By a paired t-test over the seeds."""
        if len(gains := self.gains) < 2:
            return False
        t = _T_95[max(freedom for freedom in _T_95 if freedom < len(gains))]
        return statistics.fmean(gains) <= t * statistics.stdev(gains) / math.sqrt(len(gains))

    @property
    def served_more(self) -> Entrant | None:
        """The rival that served the most, if it served more than the winner."""
        best = max(self.ranked, key=lambda entrant: entrant.served)
        return best if best.served > self.ranked[0].served + _ROUNDING else None

    @property
    def more_accurate(self) -> Entrant | None:
        best = max(self.ranked, key=lambda entrant: entrant.accuracy)
        return best if best.accuracy >= self.ranked[0].accuracy + _NOTABLE_ACCURACY else None


def contests(entrants: Iterable[Entrant]) -> list[Contest]:
    """One for each rate at which there is something to compare, lowest first."""
    by_rate: dict[float, list[Entrant]] = {}
    for entrant in sorted(entrants, key=lambda entrant: (entrant.cell.rate, entrant.mean_s)):
        by_rate.setdefault(entrant.cell.rate, []).append(entrant)
    return [Contest(rate, ranked) for rate, ranked in by_rate.items() if len(ranked) > 1]


def headline(held: Sequence[Contest]) -> tuple[str, str]:
    """Who won and by how much, and then the doubts, which may be none."""
    won: dict[str, list[Contest]] = {}
    for contest in held:
        if contest.winner:
            won.setdefault(contest.winner.name, []).append(contest)
    if not won:
        return "There is no winner.", ""
    wins = [
        f"{name} won{_where(len(own), len(held))}{_margins(own)}."
        for name, own in sorted(won.items(), key=lambda item: -len(item[1]))
    ]
    tests: dict[str, Callable[[Contest], object]] = {
        "The margin is within the noise": lambda contest: contest.is_within_noise,
        "One seed cannot tell the margin from noise": lambda contest: len(contest.gains) == 1,
        "The winner served fewer requests than a rival": lambda contest: contest.served_more,
        "The winner was less accurate than a rival": lambda contest: contest.more_accurate,
    }
    counts = {doubt: sum(bool(each.winner and test(each)) for each in held) for doubt, test in tests.items()}
    doubts = [f"{doubt}{_where(count, len(held))}." for doubt, count in counts.items() if count]
    return " ".join(wins), " ".join(doubts)


def account(contest: Contest) -> str:
    """The result at one rate, with its figures."""
    first, second = contest.ranked[:2]
    opening = f"At {contest.rate:g} requests a second,"
    if math.isinf(first.mean_s):
        return f"{opening} no request was answered."
    if not contest.winner:
        return f"{opening} {first.name} and {second.name} tied at {figure(first.mean_s)} s."
    if contest.margin is None:
        return f"{opening} only {first.name} answered any request. It took {figure(first.mean_s)} s."
    result = (
        f"{opening} {first.name} took {figure(first.mean_s)} s and {second.name} {figure(second.mean_s)} s: "
        f"{percent(contest.margin)} less."
    )
    return " ".join([result, *_doubts(contest)])


def _doubts(contest: Contest) -> Iterator[str]:
    first, gains = contest.ranked[0], contest.gains
    if contest.is_within_noise:
        yield f"That is within the noise of {len(gains)} seeds, of which it won {sum(gain > 0 for gain in gains)}."
    if rival := contest.served_more:
        yield f"It served {percent(first.served, 1)} of the requests, and {rival.name} {percent(rival.served, 1)}."
    if rival := contest.more_accurate:
        yield f"Its accuracy was {first.accuracy:.3f}, against {rival.accuracy:.3f} for {rival.name}."


def _where(count: int, rates: int) -> str:
    if rates == 1:
        return ""
    return " at every rate" if count == rates else f" at {count} of {rates} rates"


def _margins(won: Sequence[Contest]) -> str:
    if not (margins := [contest.margin for contest in won if contest.margin is not None]):
        return ""
    span = " to ".join(dict.fromkeys([percent(min(margins)), percent(max(margins))]))
    return f", with a mean response time {span} below the runner-up's"
