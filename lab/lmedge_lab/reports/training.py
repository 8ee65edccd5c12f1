"""The report of `lmedge train`."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import islice

from lmedge_lab.reports import page
from lmedge_predictors.training.trainer import LEAST_PROMPTS, LEAST_ROWS, Result

_IMPORTANCES_SHOWN = 12
_METHOD = (
    "A fifth of the prompts are held out, with all their rows, and every figure is measured on them. The naive "
    "baseline always gives the mean. Precision, recall and F1 are macro averages. Time is prefill plus decode, given "
    "the answer's true length. A model that is adopted is then fitted again on all prompts."
)


def decision(result: Result) -> str:
    match result.decision:
        case "too few" if result.target == "accuracy":
            return (
                f"too few observations ({result.rows:,} labels of {result.prompts:,} prompts; training needs "
                f"{LEAST_ROWS} of {LEAST_PROMPTS}, with 20 for one tag on prompts that another answered too), so it "
                "keeps the layers that it has"
            )
        case "retired trees" if result.target == "accuracy":
            return "the trees in use do not choose better than the ratings and labels alone, which take their place"
        case "kept lower layers" if result.target == "accuracy":
            return f"{result.library} does not clearly choose better than the ratings and labels alone, which are kept"
        case "too few":
            return (
                f"too few observations ({result.rows:,} rows of {result.prompts:,} prompts; training needs "
                f"{LEAST_ROWS} of {LEAST_PROMPTS}, with 20 for one tag), so it keeps the layers that it has"
            )
        case "adopted":
            return f"{result.library} beats what was in use, and takes its place"
        case "kept trees":
            return f"{result.library} does not beat the trees in use, which are kept"
        case "retired trees":
            return "the trees in use now do worse than the prior and running estimates, which take their place"
        case "kept lower layers":
            return f"{result.library} does not clearly beat the prior and running estimates, which are kept"


def figure(measure: str, value: float) -> str:
    if math.isnan(value):
        return "-"
    # Adding zero turns the -0.0 that rounding can leave into 0.0.
    return f"{value:.1%}" if measure == "median error" else f"{round(value, 3) + 0:.3f}"


def training_report(results: Sequence[Result]) -> str:
    opening = page.text("p", f"Trained {datetime.now():%Y-%m-%d %H:%M}. {_METHOD}")
    return page.page("LMEdge training report", [opening, *(part for result in results for part in _section(result))])


def _section(result: Result) -> Iterator[str]:
    yield page.text("h2", result.target.replace("_", " ").capitalize())
    yield page.text("p", f"Outcome: {decision(result)}.")
    if not result.measures:
        return
    yield page.table(*measure_table(result), marked=result.library if result.decision == "adopted" else None)
    yield page.text("p", rows_used(result))
    plots = []
    if result.importances:
        largest = dict(islice(result.importances.items(), _IMPORTANCES_SHOWN))
        plots.append(
            page.text("h3", f"Feature importances: share of {result.library}'s gain") + page.share_bars(largest)
        )
    if result.reliability:
        curve = page.against_diagonal(result.reliability, "predicted accuracy", "share right")
        plots.append(page.text("h3", "Calibration") + curve)
    yield page.beside(plots)


def measure_table(result: Result) -> tuple[list[str], list[list[str]]]:
    names = list(next(iter(result.measures.values())))
    headers = ["", *(f"{name} ({result.unit})" if name == "RMSE" else name for name in names)]
    return headers, [[who, *(figure(name, values[name]) for name in names)] for who, values in result.measures.items()]


def rows_used(result: Result) -> str:
    return f"{result.rows:,} rows of {result.prompts:,} prompts, of which {result.held_out_rows:,} rows were held out."
