import pytest

from lmedge_config.model_names import ModelNames
from lmedge_config.schema import Profile, Routing, Settings

GENERAL = {
    "llama3.2:latest": 3.2e9,
    "llama3.2:3b-instruct-q8_0": 3.2e9,
    "llama3.2:1b": 1.2e9,
    "llama3.2-vision:11b": 11e9,
    "qwen2.5-coder:7b": 7e9,
    "hf.co/team/socrates:q4_k_m": 7e9,
    "gpt-4-local:latest": 7e9,
}
SPECIAL = [
    "llama-guard3:1b",
    "deepseek-ocr:3b",
    "llama3.2:3b-text-q4_0",
    "qwen2.5-coder:1.5b-base",
    "codellama:7b-code",
]


def names(**settings):
    chat = GENERAL | dict.fromkeys(SPECIAL, 3e9)
    return ModelNames(Settings(**settings), [*chat, "embedder:latest"], chat)


@pytest.mark.parametrize(
    ("name", "tags"),
    [
        ("auto", GENERAL),
        ("AUTO:latest", GENERAL),
        ("gpt-4o-mini", GENERAL),
        ("gpt-3.5-turbo", GENERAL),
        ("gpt-4-local", ["gpt-4-local:latest"]),
        ("Llama3.2", ["llama3.2:latest"]),
        ("registry.ollama.ai/library/llama3.2:1B", ["llama3.2:1b"]),
        ("hf.co/team/Socrates:Q4_K_M", ["hf.co/team/socrates:q4_k_m"]),
        ("llama-guard3:1b", ["llama-guard3:1b"]),
        ("auto/llama3.2", ["llama3.2:latest", "llama3.2:3b-instruct-q8_0", "llama3.2:1b"]),
        ("auto/llama3.2:3b", ["llama3.2:latest", "llama3.2:3b-instruct-q8_0"]),
        ("auto/llama3.2:1b", ["llama3.2:1b"]),
        ("auto/hf.co/team/socrates", ["hf.co/team/socrates:q4_k_m"]),
        ("auto/llama-guard3", ["llama-guard3:1b"]),
    ],
)
def test_what_a_name_means(name, tags):
    assert set(names().resolve(name).tags) == set(tags)


@pytest.mark.parametrize(
    "name", ["llama3.2:3b", "llama3", "auto/llama3", "auto/llama3.2:70b", "auto:slow", "auto/", ""]
)
def test_a_name_that_means_nothing(name):
    assert names().resolve(name) is None


def test_profiles():
    known = names(routing=Routing(profiles={"Code": Profile(0.05, ("*coder:7b",))}))
    assert [known.resolve(name).theta for name in ("auto", "auto:best", "auto:fast")] == [None, 0, 0.3]
    assert (known.resolve("auto:code").tags, known.resolve("auto:code").theta) == (("qwen2.5-coder:7b",), 0.05)


def test_aliases_come_before_the_defaults_and_may_chain_but_not_loop():
    known = names(aliases={"gpt-4o": "small", "small": "llama3.2:1b", "gpt-5*": "", "x": "y", "y": "x"})
    assert known.resolve("gpt-4o").tags == ("llama3.2:1b",)
    assert set(known.resolve("gpt-4.1").tags) == set(GENERAL)
    assert known.resolve("gpt-5") is None
    assert known.resolve("x") is None
    assert known.virtual() == ["auto", "auto:best", "auto:fast", "auto:batch", "auto/llama3.2", "gpt-4o", "small"]
