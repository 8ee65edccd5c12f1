"""`lmedge models`, and what `train` says of routing."""

import json
import re
from dataclasses import replace
from pathlib import Path

from lmedge.routing_changes import changes_of_route
from lmedge_proxy.model_ratings import Route
from tests.labelling import LARGE, SMALL, small_leads, until_accuracies, write_labels
from tests.proxy.test_choosing import STRANGER


async def test_models_shows_recognition_ratings_and_routes(lmedge, node, proxy):
    # Its short window dates the stranger, so that it is rated below the two that are labelled.
    rig = await proxy(await node(SMALL, LARGE, replace(STRANGER, context_limit=2_048)))
    write_labels("labels.csv")
    assert (await lmedge.run("traces", "import", "labels.csv"))[0] == 0
    await until_accuracies(rig.http, small_leads)
    code, text = await lmedge.run("models", "--url", rig.url)
    assert code == 0
    assert re.search(rf"{STRANGER.name} +5B +Q4_K_M +not recognised", text)
    assert re.search(rf"{SMALL} +\d+p +\d+p +\d+m ", text)
    assert re.search(rf"{STRANGER.name}( +~\d+-\d+){{8}} +- ", text)
    assert re.search(rf"maths +{SMALL} +a +{SMALL}", text)
    found = json.loads((await lmedge.run("models", "--json", "--url", rig.url))[1])
    maths = next(each for each in found["models"] if each["model"] == SMALL)["ratings"]["maths"]
    assert (maths["basis"], maths["right"], maths["questions"]) == ("measured", 62, 72)


async def test_a_like_that_names_no_model_stops_the_start(lmedge):
    Path("lmedge.yaml").write_text("routing:\n  like:\n    mine: lama3.1:8b\n")
    code, text = await lmedge.run("serve", "--port", "0")
    assert (code, "routing.like: 'mine' is said to be like 'lama3.1:8b'" in text) == (2, True)


async def test_train_says_what_changed_in_routing_or_that_nothing_did(lmedge):
    subjects = [(f"Why do {('lilies', 'tulips')[i % 2]} {i:x}ish grow {i:o}ly?", i % 2) for i in range(300)]
    write_labels(
        "labels.csv", [(text, tag, n == own) for text, own in subjects for n, tag in enumerate((SMALL, LARGE))]
    )
    await lmedge.run("traces", "import", "labels.csv")
    first, second = [(await lmedge.run("train"))[1] for _ in range(2)]
    assert re.search(rf"What changed in routing:\n  For \w+, .*{LARGE} now gets", first)
    assert "Nothing changed in routing" in second


def test_a_change_of_route_is_put_in_words_and_the_quickest_tag_is_no_change():
    before = {"maths": Route("b", "n", "a", ("a", "b")), "code": Route("a", "n", "a", ("a", "b"))}
    after = {"maths": Route("c", "n", "c", ("c", "d", "a")), "code": Route("b", "m", "a", ("a", "b"))}
    assert list(changes_of_route(before, after)) == [
        "For maths, c is now rated best, in place of a; auto may now also use d; auto no longer uses b."
    ]
