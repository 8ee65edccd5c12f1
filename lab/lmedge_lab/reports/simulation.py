"""The report of `lmedge simulate`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from lmedge_lab.reports import charts, page
from lmedge_lab.reports.simulation_tables import (
    Measure,
    Table,
    compared,
    comparison_table,
    conditions,
    notes,
    results_table,
    solver_table,
)
from lmedge_lab.reports.simulation_verdict import Entrant, account, contests, headline
from lmedge_lab.simulation.results import Cell, Findings

_METHOD = (
    "Every figure here is simulated, with LMEdge's own policies and predictors on a model of each device. For a seed, "
    "all policies meet the same arrivals, prompts and outcomes. A run goes on until every request has ended. Figures "
    "are means over the seeds, and whiskers span the least and the most. Where a queue never settles, times grow with "
    "the length of the run. At each rate the lowest mean response time wins, and its row is in bold. A margin is "
    "within the noise unless a paired t-test over the seeds sets it apart from zero, at 95%."
)
_SOLVER = (
    "One epoch, planned for the same tickets on the same idle cluster. These times are real, on the machine that made "
    "this report. The gap is how much more predicted time the paper's heuristic spends than the exact program (BILP). "
    "It has a meaning only when both place equally many tickets."
)
_RATE = "requests a second"


def _percent(share: float) -> str:
    return f"{share * 100:g}%"


# For each: its measure, how its values are written, and whether its scale is logarithmic.
_PLOTS: dict[str, tuple[Measure, Callable[[float], str], bool]] = {
    "Mean response time (s)": (lambda run: run.mean_s, "{:g}".format, True),
    "p95 response time (s)": (lambda run: run.p95_s, "{:g}".format, True),
    "Mean time to first token (s)": (lambda run: run.first_token_s, "{:g}".format, True),
    "Serving ratio": (lambda run: run.serving_ratio, _percent, False),
    "Accuracy": (lambda run: run.accuracy, _percent, False),
    "Model loads": (lambda run: run.loads, "{:g}".format, False),
    "Energy for a request (J), of nodes with watts": (lambda run: run.joules_per_request, "{:g}".format, False),
}
_BEST_TAG = "best single tag"


def simulation_report(studies: Sequence[Findings]) -> str:
    parts = [charts.STYLE, *_verdicts(studies), page.text("p", _METHOD)]
    if len(studies) > 1:
        parts += [page.text("h2", "Scenarios compared"), _ranked_table(comparison_table(studies), _scenarios(studies))]
    for findings in studies:
        for section in (_overview, _plots, _placements, _sweep, _solver):
            parts += section(findings)
    return page.page("LMEdge: simulated results", parts)


def _policies(findings: Findings) -> list[Entrant]:
    return [Entrant(cell.policy, cell) for cell in findings.cells]


def _scenarios(studies: Sequence[Findings]) -> list[Entrant]:
    return [Entrant(name, cell) for name, cell in compared(studies)]


def _verdicts(studies: Sequence[Findings]) -> Iterator[str]:
    policy = studies[0].cells[0].policy
    fields = [(f"Policies in {findings.scenario}", contests(_policies(findings))) for findings in studies]
    fields.append((f"Scenarios under {policy}", contests(_scenarios(studies))))
    if not (contested := [(title, held) for title, held in fields if held]):
        yield page.lead("There is no winner.", f"Only {policy} ran, with nothing to compare it with at the same rate.")
    for title, held in contested:
        if len(studies) > 1:
            yield page.text("h3", title)
        yield page.lead(*headline(held))
        yield page.bullets(map(account, held))


def _ranked_table(table: Table, entrants: Sequence[Entrant]) -> str:
    """The table has a row for each entrant, in their order."""
    winners = [contest.winner for contest in contests(entrants)]
    return page.marked_table(*table, {place for place, entrant in enumerate(entrants) if entrant in winners})


def _overview(findings: Findings) -> Iterator[str]:
    yield page.text("h2", findings.scenario)
    if findings.about:
        yield page.text("p", findings.about)
    yield page.text("p", f"{conditions(findings)} Workload: {findings.outcomes}.")
    yield _ranked_table(results_table(findings.cells), _policies(findings))
    yield from (page.text("p", note) for note in notes(findings))


def _plots(findings: Findings) -> Iterator[str]:
    by_policy: dict[str, list[Cell]] = {}
    for cell in sorted(findings.cells, key=lambda cell: cell.rate):
        by_policy.setdefault(cell.policy, []).append(cell)
    first = by_policy[findings.cells[0].policy]
    rates, plots = [f"{cell.rate:g}" for cell in first], []
    for title, (measure, label, logarithmic) in _PLOTS.items():
        series = {policy: [cell.spread(measure) for cell in cells] for policy, cells in by_policy.items()}
        if title == "Accuracy":
            series[_BEST_TAG] = [cell.spread(lambda run: run.best_tag_accuracy) for cell in first]
        plots.append(charts.points(title, _RATE, rates, series, label, logarithmic))
    yield charts.legend([*by_policy, _BEST_TAG])
    yield page.beside(filter(None, plots))


def _placements(findings: Findings) -> Iterator[str]:
    yield page.text("h2", f"{findings.scenario}: utilisation by tier")
    yield page.text("p", "The share of the run in which a node had at least one request.")
    tiers, maps = list(findings.cells[0].runs[0].utilisation), []
    for rate in dict.fromkeys(cell.rate for cell in findings.cells):
        rows = {
            cell.policy: [sum(run.utilisation[tier] for run in cell.runs) / len(cell.runs) for tier in tiers]
            for cell in findings.cells
            if cell.rate == rate
        }
        maps.append(page.text("h3", f"At {rate:g} {_RATE}") + charts.heatmap("policy", tiers, rows))
    yield page.beside(maps)

    yield page.text("h2", f"{findings.scenario}: kind of prompt against tag")
    yield page.text("p", "The share of each kind that a tag answered, over all rates and seeds.")
    policies = dict.fromkeys(cell.policy for cell in findings.cells)
    yield page.beside(_kinds(policy, [c for c in findings.cells if c.policy == policy]) for policy in policies)


def _kinds(policy: str, cells: Sequence[Cell]) -> str:
    counts: dict[str, Counter[str]] = {}
    for run in (run for cell in cells for run in cell.runs):
        for kind, answered in run.answers.items():
            counts.setdefault(kind, Counter()).update(answered)
    kinds, tags = sorted(counts), sorted({tag for answered in counts.values() for tag in answered})
    rows = {tag: [counts[kind][tag] / counts[kind].total() for kind in kinds] for tag in tags}
    return page.text("h3", policy) + charts.heatmap("tag", kinds, rows)


def _sweep(findings: Findings) -> Iterator[str]:
    if not (cells := findings.sweep):
        return
    policy, thetas = cells[0].policy, [f"{cell.theta:g}" for cell in cells]
    yield page.text("h2", f"{findings.scenario}: the accuracy tolerance θ")
    yield page.text("p", f"For {policy} at {cells[0].rate:g} {_RATE}. A larger θ lets less accurate tags answer.")
    yield page.beside(
        charts.points(title, "θ", thetas, {policy: [cell.spread(measure) for cell in cells]}, label, logarithmic)
        for title, (measure, label, logarithmic) in _PLOTS.items()
        if title in ("Mean response time (s)", "Accuracy")
    )


def _solver(findings: Findings) -> Iterator[str]:
    if not (points := findings.solver):
        return
    times = {
        "lmedge": [point.lmedge_s for point in points],
        "paper": [point.paper_s for point in points],
        "bilp": [point.bilp_s for point in points],
    }
    series = {name: [(seconds * 1e3,) * 3 for seconds in line] for name, line in times.items()}
    sizes = [str(point.tickets) for point in points]
    yield page.text("h2", f"{findings.scenario}: heuristic against exact planning")
    yield page.text("p", _SOLVER)
    yield charts.points("Planning time (ms)", "tickets in the epoch", sizes, series, logarithmic=True)
    yield charts.legend(list(series))
    yield page.table(*solver_table(points))
