"""A study's figures as text, for the terminal and the report alike."""

from collections import Counter
from collections.abc import Callable, Sequence

from lmedge_lab.reports.page import percent
from lmedge_lab.simulation.measures import Summary
from lmedge_lab.simulation.results import Cell, Findings, SolverPoint, Spread

Table = tuple[list[str], list[list[str]]]
Measure = Callable[[Summary], float | None]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


_COLUMNS: dict[str, tuple[Measure, Callable[[float], str]]] = {
    "p95 s": (lambda run: run.p95_s, figure),
    "first token s": (lambda run: run.first_token_s, figure),
    "served": (lambda run: run.serving_ratio, lambda share: percent(share, 1)),
    "accuracy": (lambda run: run.accuracy, "{:.3f}".format),
    "best tag's": (lambda run: run.best_tag_accuracy, "{:.3f}".format),
    "loads": (lambda run: run.loads, "{:.0f}".format),
    "J/request": (lambda run: run.joules_per_request, figure),
    "title s": (lambda run: run.title_mean_s, figure),
}


def conditions(findings: Findings) -> str:
    nodes, seeds = _counted(findings.nodes, "node"), _counted(len(findings.seeds), "seed")
    requests, theta = _counted(findings.requests, "request"), findings.cells[0].theta
    return f"Simulated: {nodes}, {requests} a run, {seeds}, theta {theta:g}, {findings.network}."


def notes(findings: Findings) -> list[str]:
    best = Counter(run.best_tag for cell in findings.cells for run in cell.runs)
    lines = [
        f"Served: answered after waiting at most {findings.max_wait_s:g} s. "
        f"Best tag's: the accuracy of {' or '.join(best)} alone on the same requests."
    ]
    for cell in findings.cells:
        if failures := sum((Counter(run.failures) for run in cell.runs), Counter[str]()):
            causes = ", ".join(f"{cause.replace('_', ' ')}: {count}" for cause, count in failures.most_common())
            total = sum(run.requests for run in cell.runs)
            lines.append(
                f"{cell.policy} at {cell.rate:g}/s failed {failures.total():,} of {total:,} requests ({causes}). "
                "They count as unserved and wrong, and have no response time."
            )
    return lines


def results_table(cells: Sequence[Cell]) -> Table:
    """A column that holds nothing is left out."""
    columns = {"policy": [cell.policy for cell in cells], "rate/s": [f"{cell.rate:g}" for cell in cells]}
    means = [cell.spread(lambda run: run.mean_s) for cell in cells]
    columns["mean s"] = [_mean(spread, figure) for spread in means]
    if any(len(cell.runs) > 1 for cell in cells):
        columns["over seeds"] = [f"{figure(s.least)}-{figure(s.most)}" if s else "-" for s in means]
    for name, (measure, shown) in _COLUMNS.items():
        if any(spreads := [cell.spread(measure) for cell in cells]):
            columns[name] = [_mean(spread, shown) for spread in spreads]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def compared(studies: Sequence[Findings]) -> list[tuple[str, Cell]]:
    """Each scenario under its first policy, with equal rates side by side."""
    own = [(each.scenario, cell) for each in studies for cell in each.cells if cell.policy == each.cells[0].policy]
    return sorted(own, key=lambda pair: pair[1].rate)


def comparison_table(studies: Sequence[Findings]) -> Table:
    own = compared(studies)
    headers, rows = results_table([cell for _, cell in own])
    return ["scenario", *headers], [[name, *row] for (name, _), row in zip(own, rows, strict=True)]


def solver_table(points: Sequence[SolverPoint]) -> Table:
    headers = ["tickets", "lmedge ms", "paper ms", "bilp ms", "paper places", "bilp places", "gap", "bilp is optimal"]
    rows = [
        [
            f"{point.tickets:,}",
            *(figure(seconds * 1e3) for seconds in (point.lmedge_s, point.paper_s, point.bilp_s)),
            str(point.paper_served),
            str(point.bilp_served),
            "none: unequal counts" if point.gap is None else _gap(point.gap),
            "proved" if point.proved else "not proved",
        ]
        for point in points
    ]
    return headers, rows


def _gap(gap: float) -> str:
    # Rounding drops the solver's own tolerance, and adding zero turns -0.0 into 0.0.
    return percent(round(gap, 6 if gap > 0 else 3) + 0, 1)


def _mean(spread: Spread | None, shown: Callable[[float], str]) -> str:
    return shown(spread.mean) if spread else "-"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
