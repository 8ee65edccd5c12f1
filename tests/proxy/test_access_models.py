from dataclasses import replace

import pytest

from lmedge_config.key_models import KeyModels
from lmedge_config.model_names import ModelNames
from lmedge_config.schema import Settings
from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import listings
from tests.rig import HARD

SMALL, MIDDLE, LARGE = TAGS = ("llama3.2:1b", "llama3.2:3b", "llama3.1:8b")
STUB = replace(CATALOG[SMALL], name="huge:120b-cloud", parameters=120 * 10**9, file_bytes=384)
RENAMED = replace(STUB, name="llama3.2:remote")


@pytest.mark.parametrize(
    ("entries", "name", "permitted"),
    [
        (["llama3.2"], "auto", {SMALL, MIDDLE}),
        (["library/Llama3.2:1B"], "gpt-4o", {SMALL}),
        (["auto/llama3.2"], MIDDLE, {MIDDLE}),
        (["llama3.2:*"], "big", set()),
        (["big", SMALL], "auto:best", {LARGE, SMALL}),
        (["auto", SMALL], "auto", {SMALL}),
        (["auto", "not-pulled-yet"], "auto", set()),
        (["auto"], "gpt-4o", set(TAGS)),
        (["auto"], "auto:best", set(TAGS)),
        (["auto"], LARGE, set()),
        (["auto"], "auto/llama3.1", set()),
        (["auto:fast"], "auto:best", set()),
        (["gpt-4o"], "gpt-4o", set(TAGS)),
        ([], "auto", set()),
    ],
)
def test_what_a_keys_models_mean(entries, name, permitted):
    names = ModelNames(Settings(aliases={"big": LARGE}), TAGS, dict.fromkeys(TAGS, 1e9))
    assert set(KeyModels(names, entries).permitted(name, names.resolve(name).tags)) == permitted


@pytest.mark.parametrize("target", ["auto", LARGE])
@pytest.mark.parametrize("entry", ["llama3.2", "not-pulled-yet", "gpt-4all:7b"])
def test_a_catch_all_alias_does_not_widen_a_key(target, entry):
    names = ModelNames(Settings(aliases={"*": target}), TAGS, dict.fromkeys(TAGS, 1e9))
    assert LARGE not in KeyModels(names, [entry]).permitted(entry, names.resolve(entry).tags)


async def test_a_key_sees_and_uses_only_its_models(node, proxy):
    keys = [{"name": "small", "key": "any", "models": [SMALL]}, {"name": "all", "key": "all"}]
    rig = await proxy(await node(*TAGS), keys=keys, aliases={"big": LARGE}, cache={"enabled": True})
    assert (await rig.post(headers={"x-api-key": "all"}, model="auto:best", temperature=0)).json()["model"] == LARGE
    rig.http.headers["x-api-key"] = "any"
    assert {(await rig.chat(model=name, temperature=0)).model for name in ("auto:best", "gpt-4o", SMALL)} == {SMALL}
    assert [m.id async for m in rig.sdk.models.list()] == [
        "auto",
        "auto:best",
        "auto:fast",
        "auto:batch",
        "auto/llama3.2",
        SMALL,
    ]
    assert [candidate["model"] for candidate in (await rig.explain(HARD))["candidates"]] == [SMALL]
    for name in (LARGE, "big", "auto/llama3.1"):
        reply = await rig.post(model=name)
        assert (reply.status_code, reply.json()["error"]["code"]) == (403, "model_not_allowed")
        assert (await rig.explain(HARD, name))["error"]["code"] == "model_not_allowed"
        assert (await rig.http.get(f"/v1/models/{name}")).status_code == 404
    typo = (await rig.post(model="llama3.1:8c")).json()["error"]
    assert (typo["code"], typo["message"].endswith(f"Did you mean '{SMALL}'?")) == ("model_not_found", True)


@pytest.fixture
async def with_stubs(node, monkeypatch):
    identity = listings._identity
    remote = {"remote_host": "https://cloud.invalid"}
    monkeypatch.setattr(listings, "_identity", lambda tag: identity(tag) | (remote if tag == RENAMED else {}))
    return await node(SMALL, STUB, RENAMED)


async def test_cloud_models_are_not_used_unless_allowed(with_stubs, proxy):
    rig = await proxy(with_stubs)
    replies = [await rig.post(model=name) for name in (STUB.name, RENAMED.name, "other:cloud")]
    assert ([reply.status_code for reply in replies], list(rig.node.requests)) == ([404] * 3, [])
    assert "access.cloud_models" in replies[0].text


async def test_an_allowed_cloud_model_answers_by_name_only(with_stubs, proxy):
    rig = await proxy(
        (with_stubs, {"memory_gb": 4}),
        access={"cloud_models": True},
        aliases={"far": STUB.name},
        routing={"profiles": {"all": {"models": ["*:*"]}}},
    )
    for name in ("auto", "auto:best", "auto:all", "auto/llama3.2", "gpt-4o"):
        assert [candidate["model"] for candidate in (await rig.explain(HARD, name))["candidates"]] == [SMALL]
    [long] = (await rig.explain("word " * 40_000, STUB.name))["candidates"]
    assert (long["rejected"], long["window"], long["predictions"]["memory_bytes"] < 30e6) == (None, 131_072, True)
    for name, tag in ((STUB.name, STUB), ("far", STUB), (RENAMED.name, RENAMED)):
        assert ((await rig.chat(model=name)).model, "options" in rig.sent) == (tag.name, False)


async def test_a_cloud_model_has_sane_predictions_and_teaches_nothing_of_its_node(with_stubs, proxy):
    rig = await proxy(with_stubs, access={"cloud_models": True})

    async def decode_s(name):
        [candidate] = (await rig.explain(HARD, name))["candidates"]
        return candidate["cost"]["decode_s"] / candidate["predictions"]["response_tokens"]

    before = await decode_s(SMALL)
    await rig.chat(model=STUB.name)
    assert await decode_s(SMALL) == pytest.approx(before, rel=0.5)
    assert 0.01 < await decode_s(STUB.name) < 0.1
