"""Scenario files, arrival traces and recorded outcomes."""

import csv
import dataclasses
import gzip
import json
from collections import Counter
from random import Random

import pytest

from lmedge_config.schema import SettingsError
from lmedge_lab.evaluation.devices_check import check_devices
from lmedge_lab.evaluation.outcomes import features_of, request_of
from lmedge_lab.simulation.arrivals import from_trace, read_trace
from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.network import read_lte
from lmedge_lab.simulation.running import source_for
from lmedge_lab.simulation.tags import listed
from lmedge_lab.simulation.workload import make_workload

MODELS = ("gemma2-2b", "phi3.5-3.8b", "llama3.1-8b", "gemma2-9b")


def written(folder, text, name="own.yaml"):
    (folder / name).write_text(text)
    return folder / name


def test_the_built_in_scenarios_have_their_published_shape():
    home, testbed, full = map(load_scenario, ("home", "testbed", "testbed-29"))
    assert [(m.device.decode_gb_s, len(m.tags)) for m in home.machines] == [
        (250, 4),
        (83, 4),
        (19, 3),
        (10, 2),
        (10, 2),
    ]
    assert sorted(tag.file_bytes / 1e9 for tag in testbed.tags) == [1.63, 2.2, 4.92, 5.44]
    assert list(Counter(machine.tier for machine in testbed.machines).values()) == [2, 6, 4, 6, 37]
    assert {(m.settings.slots, m.settings.memory_gb) for m in (*home.machines, *testbed.machines)} == {(1, None)}
    assert (len(full.tags), full.rates) == (29, (0.4, 0.8, 1))
    assert all(machine.settings.slots == machine.settings.cores for machine in full.machines)


def test_a_scenario_extends_another_key_by_key(tmp_path):
    written(tmp_path, "extends: home\nrouting: {theta: 0.2}\nworkload: {arrivals: day.csv}", "base.yaml")
    text = """
extends: base.yaml
routing: {max_wait_s: 60}
nodes:
  - {name: n150, count: 0}
  - {name: pi-5, count: 3, watts: 9}
  - {name: new, device: m4, decode_gb_s: 200, tags: [Qwen2.5:14B-q8_0]}
"""
    own = load_scenario(written(tmp_path, text))
    assert [machine.name for machine in own.machines] == ["rtx-3060", "m4", "pi-5-1", "pi-5-2", "pi-5-3", "new"]
    assert (own.routing.theta, own.routing.max_wait_s, own.rates) == (0.2, 60, (0.1, 0.3, 0.42))
    assert own.workload.arrivals == str(tmp_path / "day.csv")
    pi, new = own.machines[-2:]
    assert (pi.settings.watts, len(pi.tags), new.device.decode_gb_s, new.device.prefill_rate) == (9, 2, 200, 1600)
    assert (new.tags[0].name, new.tags[0].file_bytes) == ("qwen2.5:14b-q8_0", 14e9 * 8.5 / 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nodes is missing"),
        ("extends: hom", "extends: 'hom' is neither a file nor a built-in"),
        ("clusters: []\nversion: 2", "line 2: version 2 is for a newer LMEdge; this one reads up to 1"),
        ("extends: own.yaml", "extends leads back"),
        ("extends: home\nrats: 1", "line 2: unknown key rats. Did you mean rates?"),
        ("extends: home\ntheta: 1", "Did you mean routing.theta?"),
        ("extends: home\nrates: [0]", "line 2: rates[0] must be a number from"),
        ("extends: home\nrates: []", "rates is empty"),
        ("extends: home\nmodel: llama9", "model: 'llama9' names none of the chat tags"),
        ("extends: home\ntags: {a:1b: {file_gb: 1}}", "tags.a:1b is on no node"),
        (
            "nodes: [{name: a, device: pi5, tags: [a:1b]}]",
            "nodes.a.device: there is no preset 'pi5'. Did you mean pi-5",
        ),
        ("nodes: [{name: a, decode_gb_s: 3, tags: [a:1b]}]", "or its own prefill_rate and load_gb_s"),
        ("nodes: [{name: a, device: m4}]", "nodes.a.tags is missing"),
        ("nodes: [{name: a, device: m4, tags: [mistral]}]", "the name mistral:latest does not tell its size"),
        ("nodes: [{name: a}, {name: a}]", "two groups are named 'a'"),
        ("extends: home\nnodes: [{name: m4, off: [{from_s: 5, to_s: 2}]}]", "nodes.m4.off[0].to_s must be after"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(SettingsError) as raised:
        load_scenario(written(tmp_path, text))
    assert "own.yaml" in str(raised.value)
    assert message in str(raised.value)


def test_a_trace_keeps_its_bursts_at_the_asked_rate(tmp_path):
    path = tmp_path / "day.csv.gz"
    path.write_bytes(gzip.compress(b"tokens;T_s\n1;10\n1;0\n1;0,5\n1;1\n"))
    assert read_trace(path) == (0, 0.5, 1, 10)
    starts = from_trace(read_trace(path), 3, 0.1, Random(0))
    assert sorted(b - a for a, b in zip([0, *starts], starts, strict=False)) == pytest.approx([1.5, 1.5, 27])
    with pytest.raises(SettingsError, match=r"bad.csv, line 3: t_s must be a number of seconds, not 'noon'"):
        read_trace(written(tmp_path, "t_s\n1\nnoon\n", "bad.csv"))


def test_idle_seconds_of_an_lte_trace_are_not_outages(tmp_path):
    rows = b"trace,dl_kbps,state\na,0,I\na,2000,D\na,0,D\ndead,0,D\n"
    (tmp_path / "lte_traces.csv.gz").write_bytes(gzip.compress(rows))
    assert read_lte(tmp_path) == ((2, 0),)


def test_the_rate_counts_every_turn_and_the_warm_up_has_prompts_of_its_own(tmp_path):
    own = load_scenario(written(tmp_path, "extends: home\nrequests: 3001\nworkload: {turns: 3, users: 4}"))
    workload = make_workload(own, source_for(own), 0.5, 0)
    asked = [turn.question.text for conversation in workload.conversations for turn in conversation.turns]
    assert len(asked) == 3001
    assert workload.conversations[-1].start_s == pytest.approx(6000, rel=0.1)
    assert len({conversation.owner for conversation in workload.conversations}) == 4
    assert set(Counter((pinned.node, pinned.tag) for pinned in workload.warm_up).values()) == {3}
    assert {pinned.question.text for pinned in workload.warm_up}.isdisjoint(asked)


def outcomes_folder(folder, flipped=()):
    (folder / "zeroeval").mkdir(parents=True)
    texts = [f"Calculate the total of {i} apples and {3 * i} pears." for i in range(120)]
    with gzip.open(folder / "zeroeval" / "prompts.jsonl.gz", "wt") as file:
        file.writelines(json.dumps({"id": str(i), "task": "sums", "prompt": t}) + "\n" for i, t in enumerate(texts))
    with gzip.open(folder / "zeroeval" / "outcomes.csv.gz", "wt", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["prompt_id", "model", "quant", "correct", "response_chars"])
        for i, text in enumerate(texts):
            for rank, model in enumerate(MODELS[: 4 if i else 3]):
                flip = text in flipped
                writer.writerow([i, model, "", int((i % 4 <= rank) != flip), 3600 if flip else 360 * (rank + 1)])
    return folder


def test_nothing_is_fitted_on_the_measured_prompts(tmp_path):
    home = load_scenario("home")
    source = source_for(home, outcomes_folder(tmp_path / "a"))
    measured = {question.text for question in source.measured}
    assert len(source.measured) + len(source.warm_up) == 119
    assert measured.isdisjoint(question.text for question in source.warm_up)
    assert {question.outcomes["llama3.1:8b"].tokens for question in source.measured} == {300}
    assert source.label.endswith("real outcomes")

    def predictions(source):
        text = min(measured)
        return source.predictor().predict(request_of(text), features_of(text), list(map(listed, home.tags)))

    assert predictions(source_for(home, outcomes_folder(tmp_path / "b", measured))) == predictions(source)
    assert predictions(source).answer_tokens == pytest.approx([100, 400, 300, 200], rel=0.1)


def test_a_tag_without_outcomes_is_labelled_as_drawn(tmp_path):
    own = load_scenario(written(tmp_path, "nodes: [{name: a, device: m4, tags: [gemma2:2b, gemma2:9b-q2_K]}]"))
    data = outcomes_folder(tmp_path / "quality").parent
    assert source_for(own, data).label.endswith("gemma2:2b; drawn from the priors, not measured, for gemma2:9b-q2_k")
    with pytest.raises(SettingsError, match="has no 'qwen'"):
        source_for(dataclasses.replace(own, outcome_models={"gemma2:2b": "qwen"}), data)
    with pytest.raises(SettingsError, match="holds no outcomes"):
        source_for(own, tmp_path / "elsewhere")


def test_presets_are_compared_with_the_median_of_their_own_rows(tmp_path):
    rows = "".join(f"Raspberry Pi 4 8GB,CPU,a:2b,4,{gb_s}\n" for gb_s in (1, 1.7, 9))
    written(tmp_path, f"device,backend,model,prefill_tok_s,eff_gb_s\n{rows}Other,CPU,a:2b,1,1\n", "device_speeds.csv")
    written(tmp_path, "device,mb_per_s\n", "load_times.csv")
    written(tmp_path, "arch,model\n", "cloud_vm_summary.csv")
    ratios = {name: found["ratio"] for name, found in check_devices(tmp_path)}
    assert ratios == {"pi-4 decode_gb_s": 2, "pi-4 prefill_rate": 1.25}
