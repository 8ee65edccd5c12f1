import socket

import pytest

from lmedge_predictors.features import tokens
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.request import ChatRequest, Message, Tool


def features(*texts, **fields):
    messages = tuple(Message("assistant" if i % 2 else "user", text) for i, text in enumerate(texts))
    return extract_features(ChatRequest("auto", messages, **fields))


def test_structural_and_linguistic_features():
    found = features("The cat sat on the mat. The dog sat on the cat.")
    assert (found.chars, found.words, found.sentences, found.unique_words) == (47, 12, 2, 6)
    assert (found.prompt_tokens, found.lexical_diversity, found.lix) == (14, 0.5, 6)
    assert found.ari < features("Photosynthetic organisms continuously transform electromagnetic radiation.").ari


@pytest.mark.parametrize(
    ("prompt", "kind"),
    [
        ("hi", "chat"),
        ("How are you today?", "chat"),
        ("What is 17 * 23?", "maths"),
        ("Ann has 3 boxes of twelve eggs and drops 5. How many are left?", "maths"),
        ("How many moons has Mars?", "knowledge"),
        ("Who built it in 1889?\nA. Eiffel\nB. Brunel", "knowledge"),
        ("¿Por qué el cielo es azul?", "knowledge"),
        ("解释量子纠缠的原理", "knowledge"),
        ("max safe dose of ibuprofen", "knowledge"),
        ("Thanks! Why is the sky blue?", "knowledge"),
        ("你好", "chat"),
        ("用Python写快速排序", "code"),
        ('What is 17 * 23? Answer as\n```json\n{"answer": 1}\n```', "maths"),
        ("Write a function that reverses a list", "code"),
        ("def total(xs):\n    pass", "code"),
        ("Write a short poem about rain", "writing"),
        ("If all cats sleep and Tom is awake, is Tom a cat?", "reasoning"),
        ("### Task:\nGenerate a concise title summarizing the chat.\nUSER: def f(): 1 + 1", "background"),
        ("### Task:\nRespond to the user query using the provided context. Who was she?", "knowledge"),
    ],
)
def test_kinds(prompt, kind):
    assert features(prompt).kind == kind


def test_a_short_follow_up_keeps_the_kind_of_its_conversation():
    assert features("Write a function that sorts a list", "Here.", "why?").kind == "code"
    assert features("What is 17 * 23?", "391", "Write a poem about it").kind == "writing"


def test_tools_are_counted_apart():
    found = features("hi", tools=(Tool("tide", "High water time " * 50, {}),))
    assert found.prompt_tokens == 1
    assert 150 < found.tool_tokens < 180


@pytest.mark.parametrize("unit", [" ", "a", "<|endoftext|>", "世界", "\n", "if ", "\0"])
def test_the_tokenizer_sees_only_a_sample_of_a_huge_prompt(unit, monkeypatch):
    seen, encode = [], tokens.encoding().encode_ordinary
    monkeypatch.setattr(tokens.encoding(), "encode_ordinary", lambda text: seen.append(len(text)) or encode(text))
    found = features(unit * 1_000_000)
    assert found.chars == len(unit) * 1_000_000
    assert found.prompt_tokens > 5_000
    assert sum(seen) <= 4_096


def test_the_sample_covers_every_part_of_a_conversation():
    texts = ["Plain English words go here. " * 2_000, "数字と漢字の文章です。" * 2_000, "Short question?"]
    exact = len(tokens.encoding().encode_ordinary("".join(texts)))
    assert features(*texts).prompt_tokens == pytest.approx(exact, rel=0.1)


def test_nothing_is_downloaded(monkeypatch):
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address, **_: attempts.append(address))
    monkeypatch.setattr(socket.socket, "connect", lambda *address: attempts.append(address))
    tokens.encoding.cache_clear()
    assert features("A sentence that no other test has cached.").prompt_tokens == 9
    assert features("").words == 0
    assert attempts == []
