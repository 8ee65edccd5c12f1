"""What a study finds: the summaries of its runs, grouped over seeds."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from lmedge_lab.simulation.measures import Summary


class Spread(NamedTuple):
    mean: float
    least: float
    most: float


class Cell(Struct, frozen=True):
    """One policy at one rate and θ, with a summary for each seed."""

    policy: str
    rate: float
    theta: float
    runs: list[Summary]

    def spread(self, measure: Callable[[Summary], float | None]) -> Spread | None:
        values = [value for run in self.runs if (value := measure(run)) is not None]
        return Spread(sum(values) / len(values), min(values), max(values)) if values else None


class SolverPoint(Struct, frozen=True):
    """One epoch, planned by each method on the same tickets and the same idle cluster."""

    tickets: int
    lmedge_s: float
    paper_s: float
    bilp_s: float
    paper_served: int
    bilp_served: int
    gap: float | None  # the heuristic's sum of T over the BILP's, less 1. None unless they serve equally many.
    proved: bool  # the BILP's plan is known to be the best


class Findings(Struct):
    scenario: str
    about: str
    outcomes: str
    network: str
    nodes: int
    requests: int
    max_wait_s: float
    seeds: list[int]
    cells: list[Cell] = []
    sweep: list[Cell] = []
    solver: list[SolverPoint] = []
    simulated: bool = True
