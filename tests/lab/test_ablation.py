from itertools import islice

from lmedge_lab.benchmarks.ablation import RULES, ablate


def test_every_rule_can_be_turned_off_and_some_matter():
    (_, whole), *rest = islice(ablate(["home"], None, seeds=1, requests=30), 1 + len(RULES))
    without = {name.removeprefix("  without "): ratios for name, ratios in rest}
    assert (list(without), whole["mean s"] > 0) == (list(RULES), True)
    assert without["the harm of background work"]["mean"] == 1
    assert any(ratios["mean"] != 1 for ratios in without.values())
