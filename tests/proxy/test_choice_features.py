from unittest.mock import Mock

from lmedge_proxy.dispatch import tracing
from lmedge_proxy.lifecycle import job
from tests.rig import HARD, until


async def test_features_are_computed_once_for_each_prompt_whatever_its_choices(rig, monkeypatch):
    extract = Mock(wraps=tracing.extract_features)
    for module in (job, tracing):
        monkeypatch.setattr(module, "extract_features", extract)
    await rig.http.post("/v1/completions", json={"model": "llama3.2:3b", "prompt": ["Hi", HARD], "n": 3, "seed": 1})

    async def all_six():
        return len(found := await rig.traces()) == 6 and sorted(found, key=lambda trace: trace["id"])

    assert [trace["features"]["chars"] for trace in await until(all_six)] == [2] * 3 + [len(HARD)] * 3
    assert extract.call_count == 2
