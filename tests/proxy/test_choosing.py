"""What `auto` chooses on its first day, how it says that it knows, and how the settings overrule it."""

import dataclasses

import pytest

from lmedge_config.kinds import KINDS
from lmedge_config.schema import SettingsError
from lmedge_lab.catalog import CATALOG, SimulatedTag
from lmedge_lab.evaluation.outcomes import features_of
from lmedge_proxy.model_ratings import ORDINARY_PROMPTS
from tests.labelling import LARGE, QUESTIONS, SMALL, answered, give
from tests.rig import HARD, TIDE, until

TINY = SimulatedTag("smollm2:135m", 134_500_000, "Q8_0", 145_000_000, context_limit=8_192)
STRANGER = SimulatedTag("stranger:5b", 5_000_000_000, "Q4_K_M", 3_000_000_000, "unheard-of")
TITLE, CODE = ORDINARY_PROMPTS["background"], ORDINARY_PROMPTS["code"]


def by_tag(explanation, field):
    return {candidate["model"]: candidate[field] for candidate in explanation["candidates"]}


async def test_real_work_goes_to_the_capable_tag_and_small_talk_to_the_quick_one(node, proxy):
    rig = await proxy(await node(TINY, "llama3.2:1b", LARGE))
    for prompt in (
        "Summarize: sales fell in spring, then recovered.",
        "Rewrite this to be more polite: send me the file now",
        "Translate into French: the meeting has moved to Monday",
        "Extract every name from this: Ann met Bo in Oslo.",
        "Tafadhali eleza jinsi chanjo zinavyofanya kazi mwilini",
    ):
        assert (await rig.explain(prompt))["chosen"]["model"] == LARGE, prompt
    assert (await rig.explain("Thanks!"))["chosen"]["model"] != LARGE


async def test_a_newer_small_model_beats_an_older_large_one(node, proxy):
    old = SimulatedTag("llama2:13b", 13_020_000_000, "Q4_0", 7_400_000_000, context_limit=4_096)
    rig = await proxy(await node(old, "gemma3:4b"))
    assert (await rig.explain(ORDINARY_PROMPTS["knowledge"], "auto:best"))["chosen"]["model"] == "gemma3:4b"


async def test_a_title_avoids_a_tiny_model_only_while_a_larger_one_is_loaded_and_idle(node, proxy):
    rig = await proxy(await node(TINY), await node("llama3.2:1b"))
    assert by_tag(await rig.explain(TITLE), "rejected")[TINY.name] is None
    for tag in (TINY.name, "llama3.2:1b"):
        await rig.chat(model=tag)
    assert "under 1B" in by_tag(await rig.explain(TITLE), "rejected")[TINY.name]
    assert (await rig.chat(TITLE, "auto")).model == "llama3.2:1b"
    assert (await rig.chat(TITLE, TINY.name)).model == TINY.name


async def test_a_request_with_tools_is_rated_for_tool_use(node, proxy):
    rig = await proxy(await node(SMALL, LARGE))
    assert (await rig.explain("Hi, tide at Hull?", tools=[TIDE]))["features"]["kind"] == "tools"
    assert (await rig.traces()) == []
    await rig.chat("Hi, tide at Hull?", "auto", tools=[TIDE])
    assert (await until(rig.traces))[0]["features"]["kind"] == "tools"


async def test_each_candidate_says_how_its_accuracy_is_known(node, proxy):
    rig = await proxy(await node(SMALL, LARGE, "llama3.2:1b", STRANGER))
    await give(rig, await answered(rig))
    expected = {SMALL: "measured", LARGE: "measured", "llama3.2:1b": "published", STRANGER.name: "assumed"}
    explained = await rig.explain(QUESTIONS[0].replace("x", "y"))
    assert by_tag(explained, "basis") == expected
    for each in explained["candidates"]:
        assert each["accuracy_range"][0] < each["predictions"]["accuracy"] < each["accuracy_range"][1]
    reply = await rig.chat(HARD, "auto")
    assert by_tag((await rig.get(f"/lmedge/v1/traces/{reply.id}"))["placement"], "basis") == expected


async def test_the_notes_name_a_better_tag_whose_nodes_are_down(node, proxy, redis_url):
    large = await node(LARGE)
    rig = await proxy(await node(TINY), large, redis=redis_url)

    async def notes(prompt, model):
        return (await rig.chat(prompt, model)).model_extra["lmedge"].get("notes", [])

    assert await notes(HARD, "auto:best") == []
    await large.stop()
    # The first request finds the node gone, and the second knows that it is.
    for _ in range(2):
        assert await notes(HARD, "auto:best") == [
            f"{LARGE} is the better choice, but its nodes are down, drained or failing."
        ]
    assert await notes("Thanks!", "auto") == await notes(HARD, TINY.name) == []


async def test_no_note_while_the_better_tag_has_another_node(node, proxy):
    gone = await node(LARGE)
    rig = await proxy(await node(TINY, LARGE), gone)
    await gone.stop()
    reply = await rig.chat(HARD, "auto:best")
    assert (reply.model, reply.model_extra["lmedge"].get("notes", [])) == (LARGE, [])


async def test_prefer_and_avoid_hold_for_their_kind_and_yield_when_nothing_else_can_answer(node, proxy):
    small = await node("llama3.2:1b")
    routing = {"prefer": {"code": "llama3.2:1b"}, "avoid": {"maths": ["llama3.1*"]}}
    rig = await proxy(small, await node(SMALL, LARGE), routing=routing)
    chosen = [(await rig.chat(prompt, "auto")).model for prompt in (CODE, HARD, ORDINARY_PROMPTS["writing"])]
    assert chosen == ["llama3.2:1b", SMALL, LARGE]
    assert "routing.prefer" in by_tag(await rig.explain(CODE), "rejected")[LARGE]
    assert (await rig.chat(HARD, LARGE)).model == LARGE
    await small.stop()
    reply = await rig.chat(CODE, "auto")
    assert reply.model == LARGE
    assert "llama3.2:1b is the better choice" in reply.model_extra["lmedge"]["notes"][0]


async def test_like_rates_a_tag_as_a_known_model(node, proxy):
    rig = await proxy(await node(STRANGER, LARGE), routing={"like": {"stranger": "llama3.2:1b"}})
    assert by_tag(await rig.explain(HARD), "rejected")[STRANGER.name] == "its assumed accuracy is below the floor"
    stranger = (await rig.get("/lmedge/v1/models"))["models"][1]
    assert (stranger["recognised_as"], stranger["recognised_by"]) == ("llama3.2:1b", "settings")


async def test_a_tag_in_the_settings_that_no_node_has_is_a_fault(node, proxy):
    rig = await proxy(await node(LARGE), routing={"prefer": {"code": ["lama3.1:8b"]}})
    fault = "routing.prefer.code names 'lama3.1:8b', which matches no installed tag. Did you mean 'llama3.1:8b'?"
    assert (await rig.status())["faults"] == (await rig.get("/lmedge/v1/models"))["faults"] == [fault]


async def test_a_preferred_tag_that_auto_leaves_out_is_a_fault(node, proxy):
    rig = await proxy(await node(LARGE, "qwen2.5-coder:1.5b-base"), routing={"prefer": {"code": "qwen2.5-coder"}})
    assert "only tags that `auto` leaves out" in (await rig.status())["faults"][0]


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        ({"prefer": {"math": [LARGE]}}, r"line \d+: unknown key routing.prefer.math. Did you mean maths"),
        ({"avoid": [LARGE]}, "routing.avoid must hold `key: value` pairs"),
        ({"prefer": {"code": LARGE}, "avoid": {"code": LARGE}}, "both routing.prefer.code and routing.avoid.code"),
    ],
)
async def test_a_mistake_in_prefer_or_avoid_is_named(proxy, routing, message):
    with pytest.raises(SettingsError, match=message):
        await proxy("http://127.0.0.1:9", routing=routing)


async def test_the_ratings_agree_with_explain(node, proxy):
    derived = dataclasses.replace(CATALOG[SMALL], name="helper:latest", parent=SMALL)
    rig = await proxy(await node(derived, LARGE, "gemma2:2b", "qwen2.5-coder:1.5b-base", "nomic-embed-text:latest"))
    found = await rig.get("/lmedge/v1/models")
    models = {each["model"]: each for each in found["models"]}
    assert {name: (each["recognised_as"], each["in_auto"]) for name, each in models.items()} == {
        "gemma2:2b": ("gemma2:2b", True),
        "helper:latest": (SMALL, True),
        LARGE: (LARGE, True),
        "qwen2.5-coder:1.5b-base": ("qwen2.5-coder:1.5b", False),
    }
    assert (list(found["auto"]), "tools" in models["gemma2:2b"]["ratings"]) == (list(KINDS), False)
    explained = await rig.explain(CODE)
    assert found["auto"]["code"]["model"] == explained["chosen"]["model"]
    for name, predictions in by_tag(explained, "predictions").items():
        assert models[name]["ratings"]["code"]["accuracy"] == pytest.approx(predictions["accuracy"], abs=0.001)


def test_each_ordinary_prompt_is_of_its_kind():
    kinds = [kind for kind in KINDS if kind != "tools"]
    assert [features_of(ORDINARY_PROMPTS[kind]).kind for kind in kinds] == kinds
