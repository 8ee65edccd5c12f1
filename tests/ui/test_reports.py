"""The reports of `lmedge simulate` and `lmedge train`."""

import pytest
from msgspec.structs import replace
from playwright.async_api import expect

from lmedge_lab.reports.page import percent
from lmedge_lab.reports.simulation import simulation_report
from lmedge_lab.reports.training import training_report
from lmedge_lab.simulation.measures import Summary
from lmedge_lab.simulation.results import Cell, Findings, SolverPoint
from lmedge_predictors.training.trainer import Result
from tests.ui.browsing import PHONE, clipped, fits

KINDS = ("chat", "code", "creative", "knowledge", "maths", "reasoning", "summary", "translation")
LONG_TAG = "hf.co/bartowski/Meta-Llama-3.1-8B-Instruct-GGUF:Q4_K_M"
RUN = Summary(
    requests=200, mean_s=1, p95_s=9, first_token_s=1, wait_s=0, serving_ratio=1, accuracy=0.7, best_tag=LONG_TAG,
    best_tag_accuracy=0.7, failures={}, loads=3, joules_per_request=120, title_mean_s=2, preemptions=0,
    utilisation={"pi": 0.001, "gpu": 0.999}, answers={kind: {LONG_TAG: 999, "gemma2:2b": 1} for kind in KINDS},
)  # fmt: skip
BELOW = "below the runner-up's."


def cell(policy, *means_s, rate=0.1, **figures):
    return Cell(policy, rate, 0.1, [replace(RUN, mean_s=mean_s, **figures) for mean_s in means_s])


def study(*cells, name="home"):
    solver = [SolverPoint(10, 0.001, 0.002, 0.3, 10, 9, None, proved=False)]
    return Findings(name, "", "drawn", "no network", 2, 200, 60, [0, 1, 2], list(cells), list(cells[:1]), solver)


@pytest.fixture
def read(visit, tmp_path):
    async def open_report(report, **options):
        (path := tmp_path / "report.html").write_text(report, encoding="utf-8")
        return await visit(path.as_uri(), **options)

    return open_report


OPENINGS = {
    "the second policy wins": (
        [study(cell("lmedge", 10, 20, 30), cell("<i>paper", 5, 10, 15))],
        f"<i>paper won, with a mean response time 50% {BELOW}",
        ["<i>paper"],
    ),
    "each rate has its winner": (
        [study(cell("a", 1, 1), cell("b", 2, 2), cell("a", 8, 8, rate=1), cell("b", 6, 6, rate=1))],
        f"a won at 1 of 2 rates, with a mean response time 50% {BELOW} "
        f"b won at 1 of 2 rates, with a mean response time 25% {BELOW}",
        ["a", "b"],
    ),
    "the seeds disagree": (
        [study(cell("a", 8, 11, 8), cell("b", 10, 10, 10))],
        f"a won, with a mean response time 10% {BELOW} The margin is within the noise.",
        ["a"],
    ),
    "one seed": (
        [study(cell("a", 1), cell("b", 2))],
        f"a won, with a mean response time 50% {BELOW} One seed cannot tell the margin from noise.",
        ["a"],
    ),
    "the winner does less": (
        [study(cell("a", 1, 1, serving_ratio=0.6, accuracy=0.4), cell("b", 2, 2))],
        f"a won, with a mean response time 50% {BELOW} The winner served fewer requests than a rival. "
        "The winner was less accurate than a rival.",
        ["a"],
    ),
    "the rival answers nothing": ([study(cell("a", None, None), cell("b", 2, 2))], "b won.", ["b"]),
    "nobody answers": ([study(cell("a", None), cell("b", None))], "There is no winner.", []),
    "a tie": ([study(cell("a", 2, 2), cell("b", 2, 2))], "There is no winner.", []),
    "one policy": (
        [study(cell("a", 2))],
        "There is no winner. Only a ran, with nothing to compare it with at the same rate.",
        [],
    ),
    "two scenarios": (
        [study(cell("a", 4, 4)), study(cell("a", 1, 1), name="bigger")],
        f"bigger won, with a mean response time 75% {BELOW}",
        ["bigger"],
    ),
}


async def test_a_simulation_opens_with_its_winner_who_alone_is_in_bold(read):
    for case, (studies, opening, bold) in OPENINGS.items():
        page = await read(simulation_report(studies))
        assert (await page.locator("p").first.inner_text()).strip() == opening, case
        assert await page.locator(".marked td:first-child").all_inner_texts() == bold, case
        await page.close()


async def test_each_rate_has_its_figures_and_its_doubts(read):
    page = await read(simulation_report([study(cell("a", 8, 11, 8, serving_ratio=0.9999), cell("b", 10, 10, 10))]))
    await expect(page.locator("li")).to_have_text(
        "At 0.1 requests a second, a took 9.0 s and b 10.0 s: 10% less. That is within the noise of 3 seeds, of which "
        "it won 2. It served >99.9% of the requests, and b 100.0%."
    )
    await expect(page.locator('[data-label="served"]')).to_have_text([">99.9%", "100.0%"])
    await expect(page.locator(".heat").first.locator("td")).to_have_text(["a", "<1%", ">99%", "b", "<1%", ">99%"])
    assert "a: 99.99%" in await page.locator("svg title").all_text_contents()


def simulated():
    return simulation_report([study(cell("lmedge", 1, 2), cell("least-connections", 300, 4000), name=n) for n in "ab"])


def trained():
    measures = dict.fromkeys(("accuracy", "precision", "recall", "F1", "log loss", "Brier"), 0.5)
    result = Result("accuracy", "", 900, 300, "adopted", "lightgbm", 180, {"naive": measures, "lightgbm": measures})
    result.importances, result.reliability = {f"tag={LONG_TAG}": 0.9, "prompt_tokens": 0.1}, [(0.2, 0.3, 50)]
    return training_report([result])


@pytest.mark.parametrize("report", [simulated, trained])
async def test_nothing_scrolls_sideways_on_a_phone(read, report):
    page = await read(report(), viewport=PHONE)
    assert await fits(page)
    assert await clipped(page.locator(".scrolls")) == []


@pytest.mark.parametrize(
    ("share", "digits", "shown"),
    [(0, 0, "0%"), (0.005, 0, "<1%"), (0.006, 0, "1%"), (0.995, 0, ">99%"), (0.995, 1, "99.5%"), (1, 1, "100.0%")],
)
def test_only_none_is_0_percent_and_only_all_is_100(share, digits, shown):
    assert percent(share, digits) == shown
