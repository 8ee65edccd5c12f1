"""A real node is killed in mid-answer, and another finishes the answer."""

import openai
import pytest

from tests.live.kills import paired
from tests.live.llama import FILE, TOOLS_TEMPLATE
from tests.live.models import CHAT, TOOLS
from tests.rig import TIDE, user

# The model is sure of each token of this, so that rounding in another order cannot change the answer. Without a system
# prompt, the two servers' templates would differ.
PROMPT = [{"role": "system", "content": "Be brief."}, *user("What is the capital of France?")]
COUNTING = {"prompt": PROMPT, "max_tokens": 6}


@pytest.fixture
def start(private_ollama, llama, weights):
    return lambda kind, *more: (
        private_ollama() if kind == "ollama" else llama("-m", weights(), "-c", 512, "-np", 1, *more)
    )


@pytest.mark.parametrize(("kind", "model"), [("ollama", CHAT), ("llama-server", FILE)])
async def test_the_answer_and_its_usage_are_those_of_an_unbroken_run(start, tmp_path, kind, model):
    async with paired(tmp_path, start(kind), start(kind)) as pair:
        whole = await pair.unbroken(model=model, **COUNTING)
        # With that stop word, a piece of Ollama's might be two tokens, so the second node has to count them.
        for after, more in ((1, {}), (4, {"stop": ["cabbage"]}), (6, {})):
            got = await pair.broken(after, model=model, **COUNTING, **more)
            assert got[:4] == whole[:4]
            assert got.report["notes"] == ["The answer broke off on node a, and was resumed on node b."]
            await pair.revive(model)


@pytest.mark.parametrize("kinds", [("ollama", "llama-server"), ("llama-server", "ollama")])
async def test_one_kind_of_server_finishes_the_answer_of_the_other(start, tmp_path, kinds):
    async with paired(tmp_path, *map(start, kinds)) as pair:
        whole, got = await pair.unbroken(model=CHAT, **COUNTING), await pair.broken(3, model=CHAT, **COUNTING)
        assert (got.text, got.usage[1], got.report["node"]) == (whole.text, 6, "b")


async def test_llama_server_goes_on_with_a_thought(start, tmp_path):
    (template := tmp_path / "tools.jinja").write_text(TOOLS_TEMPLATE)
    async with paired(tmp_path, *(start("llama", "--chat-template-file", template) for _ in "ab")) as pair:
        asked = {"model": FILE, "reasoning_effort": "low", **COUNTING}
        whole, got = await pair.unbroken(**asked), await pair.broken(3, **asked)
        assert (got[:4], got.text, got.report["node"]) == (whole[:4], "", "b")


async def test_a_template_that_closes_the_turn_is_not_used_with_tools(start, tmp_path):
    async with paired(tmp_path, start("ollama"), start("ollama")) as pair:
        with pytest.raises(openai.APIError, match="Node a closed the connection"):
            await pair.broken(3, model=TOOLS, tools=[TIDE], **COUNTING)
        [trace] = await pair.rig.traces()
        assert [failure["code"] for failure in trace["retried"]] == ["node_error", "cannot_resume"]
        assert "b" not in await pair.rig.taken_out()
