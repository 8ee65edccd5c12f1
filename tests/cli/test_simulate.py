"""`lmedge simulate`, as a user runs it."""

import json

import pytest

from lmedge.commands.simulate import Wishes, run_simulate
from lmedge.failure import CommandError
from lmedge_config.schema import SettingsError

SLOW = """
about: <script>alert(1)</script>
requests: 10
warm_up: 1
rates: 0.01
nodes:
  - {name: pi, device: pi-5, watts: 10, tags: [gemma2:2b]}
"""
FAST = "extends: slow.yaml\nnodes: [{name: <b>gpu, device: rtx-3060, tags: [gemma2:2b]}]"
WISHES = Wishes(["lmedge"], [], range(2), None, None, [], None, 0)


@pytest.fixture
def scenarios(tmp_path):
    (tmp_path / "slow.yaml").write_text(SLOW)
    (tmp_path / "fast.yaml").write_text(FAST)
    return [str(tmp_path / "slow.yaml"), str(tmp_path / "fast.yaml")]


async def test_json_shows_what_adding_a_machine_gains(lmedge, scenarios):
    code, output = await lmedge.run(
        "simulate", *scenarios, "--policy", "lmedge", "--seeds", "1", "--json", "--no-report"
    )
    assert code == 0, output
    slow, fast = json.loads(output)
    [before], [after] = slow["cells"][0]["runs"], fast["cells"][0]["runs"]
    assert (slow["simulated"], before["requests"], before["accuracy"]) == (True, 10, before["best_tag_accuracy"])
    assert before["mean_s"] > 15 * after["mean_s"]
    assert after["utilisation"]["pi"] == after["joules_per_request"] == 0


def test_the_table_and_the_report_say_what_they_rest_on(scenarios, tmp_path, capsys):
    run_simulate(scenarios, WISHES._replace(sweep=["0,0.3"]), tmp_path / "out.html", as_json=False)
    printed, report = capsys.readouterr().out, (tmp_path / "out.html").read_text(encoding="utf-8")
    for phrase in ("Simulated: 2 nodes, 10 requests a run, 2 seeds", "drawn from the priors", "Scenarios compared"):
        assert phrase in printed
        assert phrase in report
    for heading in ("p95 response", "first token", "Serving ratio", "Energy", "by tier", "against tag", "tolerance θ"):
        assert heading in report
    assert '"gap">0.0%</td><td data-label="bilp is optimal">proved</td>' in report
    assert not any(markup in report for markup in ("<script", "<b>", "http", "nan"))


def test_a_run_in_which_everything_fails_says_so(tmp_path, capsys):
    (tmp_path / "off.yaml").write_text(SLOW.replace("watts: 10", "off: [{from_s: 0}]"))
    run_simulate([str(tmp_path / "off.yaml")], WISHES._replace(sweep=["0"]), tmp_path / "out.html", as_json=False)
    assert "lmedge at 0.01/s failed 20 of 20 requests" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": ["fastest"]}, "--policy must be lmedge"),
        ({"policies": ["lmedge:often"]}, "with :events or :fixed"),
        ({"rates": ["0.1,nan"]}, "--rate must be a number from"),
        ({"theta": "2"}, "--theta must be a number from 0 to 1"),
    ],
)
def test_a_wrong_flag_is_named(changes, message):
    with pytest.raises(SettingsError, match=message):
        run_simulate([], WISHES._replace(**changes), None, as_json=False)


def test_a_report_that_cannot_be_written_is_found_out_before_the_runs(tmp_path, capsys):
    with pytest.raises(CommandError, match="cannot be written"):
        run_simulate([], WISHES, tmp_path / "missing" / "out.html", as_json=False)
    assert not capsys.readouterr().out
