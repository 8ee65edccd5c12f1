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
        ("How many moons has Mars?", "science"),
        ("How many wives had Henry VIII?", "knowledge"),
        ("Who built it in 1889?\nA. Eiffel\nB. Brunel", "knowledge"),
        ("¿Por qué el cielo es azul?", "knowledge"),
        ("解释量子纠缠的原理", "science"),
        ("max safe dose of ibuprofen", "science"),
        ("Thanks! Why is the sky blue?", "knowledge"),
        ("你好", "chat"),
        ("用Python写快速排序", "code"),
        ('What is 17 * 23? Answer as\n```json\n{"answer": 1}\n```', "maths"),
        ("Write a function that reverses a list", "code"),
        ("def total(xs):\n    pass", "code"),
        ("Write a short poem about rain", "writing"),
        ("If all cats sleep and Tom is awake, is Tom a cat?", "reasoning"),
        ("### Task:\nGenerate a concise title summarizing the chat.\nUSER: def f(): 1 + 1", "background"),
        ("### Task:\nSuggest 3-5 relevant follow-up questions or prompts that the user might ask next.", "background"),
        ("### Task: Review our accounts and suggest 3-5 ways to cut costs", "knowledge"),
        ("### Task:\nRespond to the user query using the provided context. Who was she?", "knowledge"),
    ],
)
def test_kinds(prompt, kind):
    assert features(prompt).kind == kind


def test_a_short_follow_up_keeps_the_kind_of_its_conversation():
    assert features("Write a function that sorts a list", "Here.", "why?").kind == "code"
    assert features("What is 17 * 23?", "391", "Write a poem about it").kind == "writing"


ARTICLE = "The club teaches Python on Mondays, and the equation 3x + 2 = 8 on Fridays.\nA. Fees\nB. Rooms\n" * 30
JSON_ANSWER = '\n\nPresent your reasoning and solution in json.\n```json\n{"reasoning": "___", "answer": "___"}\n```'
SCHEMA = '{"type": "object", "properties": {"town": {"type": "string"}}, "required": ["town"]}'
CASES = {
    "summary": [
        f"Summarize this: {ARTICLE}",
        f"{ARTICLE}\nPlease summarise the above.",
        f"{ARTICLE}\ntl;dr",
        f"Write to the secretary if you want to join. {ARTICLE}\nSum up the text above.",
        f"What are the key points of this?\n\n{ARTICLE}",
        f"Give me the gist:\n{ARTICLE}",
        f"I need a short summary of the notes below.\n{ARTICLE}",
        f"I am late and I need somebody to condense this for me: {ARTICLE}",
        f"Fasse den Text zusammen: {ARTICLE}",
        f"Resume este texto: {ARTICLE}",
        f"Résumez ce texte : {ARTICLE}",
        f"请总结这篇文章：{ARTICLE}",
        f"다음 글을 요약해 주세요: {ARTICLE}",
        "Summarize this article about Python",
    ],
    "extraction": [
        f"Extract the days as JSON: {ARTICLE}",
        f"{ARTICLE}\nList all the names mentioned in the text above.",
        f"Given the text below, pull out the prices.\n{ARTICLE}",
        "Classify the sentiment: the soup was cold",
        "Is this review positive or negative? The soup was cold.",
        "Convert to CSV: Ann 31 Oslo, Bo 45 Rome",
        "Turn this into a table: Ann 31 Oslo, Bo 45 Rome",
        "The fair moved to Leeds. " * 40 + f"\nWhere is it now?\n{SCHEMA}",
    ],
    "science": [
        "A 2 kg block slides down a 30° slope with friction 0.1. Calculate its acceleration.",
        "How many moles are in 36 g of water?",
        "Which organelle makes ATP?\nA. The ribosome\nB. The mitochondrion",
        "What causes pancreatitis?",
        "How does photosynthesis work?",
        "Why do black holes evaporate?",
        "Explain tides",
    ],
    "maths": [
        "A farmer has 12 plants and gives each 3 cups of water. How many cups is that?",
        f"Ann has 3 boxes of 12 eggs. How many eggs has she?{JSON_ANSWER}",
        f"What is 17 * 23? {SCHEMA}",
        "Sum up the numbers from 1 to 100. What is the total?",
        "Write an equation for a line of slope 2",
        "Rewrite the polynomial in factored form",
    ],
    "code": [
        f"What does this return?\ndef f(x):\n    return x{JSON_ANSWER}",
        "Write a Python function to summarize a text",
        "Translate this function to Rust: f(x) = x",
        "Extract the dates from this log with a regex",
    ],
    "writing": [
        f"Translate into French: {ARTICLE}",
        f"{ARTICLE}\nFix the grammar in the text above.",
        "Make this more formal: hey, send it over",
        "How do you say thank you in Greek?",
        "Write a packing list for a week in Iceland",
        "Write a poem about Python and quantum physics",
        "Schreibe ein Gedicht über den Regen",
    ],
    "knowledge": [
        "Summarize the causes of the French Revolution",
        "What is summary judgment?",
        "How do I remove a wine stain?",
        "Where can I buy vanilla extract?",
        "what is it",
        "how do I do it",
        "what is a ping test",
        "how much",
        "",
        "???",
        "👍",
    ],
    "chat": ["Hello there, how are you?", "thanks a lot!", "what's up", "test", "ok", "こんにちは", "Guten Morgen"],
}


@pytest.mark.parametrize(
    ("prompt", "kind"),
    [pytest.param(prompt, kind, id=f"{kind}{i}") for kind in CASES for i, prompt in enumerate(CASES[kind])],
)
def test_the_instruction_or_else_the_subject_decides(prompt, kind):
    assert features(prompt).kind == kind


@pytest.mark.parametrize(
    ("system", "prompt", "kind"),
    [
        ("Translate everything into French", "good morning", "writing"),
        ("You are a translator.", ARTICLE, "writing"),
        ("Extract the invoice fields", "ACME Ltd, 3 x 20 = 60 in total", "extraction"),
        ("You are an assistant. Your task is to summarize the user's text.", ARTICLE, "summary"),
        ("You are a Python tutor.", "what is a tuple?", "code"),
        ("You are helpful. You can summarize, translate and more.", "hi", "chat"),
        ("Write in a friendly tone. Summarize your answer at the end.", "What is 17 * 23?", "maths"),
        ("Always return JSON.", "What is 17 * 23?", "maths"),
    ],
    ids=lambda value: value[:30],
)
def test_the_instruction_may_be_in_the_system_prompt(system, prompt, kind):
    assert extract_features(ChatRequest("auto", (Message("system", system), Message("user", prompt)))).kind == kind


@pytest.mark.parametrize(
    ("turns", "kind"),
    [
        (["Summarize this: it rained", "Rain.", "shorter"], "summary"),
        (["Summarize this: it rained", "Rain.", "shorter", "Wet.", "and in German?"], "summary"),
        (["Summarize this: it rained", "Rain.", "Who was Napoleon?"], "knowledge"),
        (["Write a poem about rain", "Shall it rhyme?", "yes please"], "writing"),
        (["What causes pancreatitis?", "Gallstones.", "why?"], "science"),
        (["hi", "Shall I go on with the contract?", "yes please"], "knowledge"),
        (["hi", "Hello!", "how are you?"], "chat"),
        (["### Task:\nGenerate a concise title", "Rain", "again"], "writing"),
    ],
)
def test_a_follow_up_takes_on_the_work_before_it(turns, kind):
    assert features(*turns).kind == kind


@pytest.mark.parametrize(
    "messages",
    [
        (Message("user", "hi", images=("AAAA",)),),
        (Message("user", "hi"), Message("assistant"), Message("tool", "12 degrees")),
    ],
    ids=["image", "tool result"],
)
def test_a_greeting_with_more_to_read_is_not_chat(messages):
    assert extract_features(ChatRequest("auto", messages)).kind == "knowledge"


def test_a_summary_is_light():
    found = features("Summarize this: it rained all day, so the match was put off.")
    assert (found.kind, found.light) == ("summary", True)


@pytest.mark.parametrize(
    "prompt",
    [
        "Miksi taivas on sininen päivällä?",
        "Kuka kirjoitti Seitsemän veljestä",
        "Türkiye'nin en uzun nehri hangisi?",
        "Mji mkuu wa Kenya ni upi?",
        "Siapa presiden pertama negara Indonesia?",
        "Co to jest czarna dziura?",
        "Wat is de hoofdstad van Peru?",
        "Is koffie gezond of ongezond?",
        "¿Por qué el cielo es azul?",
        "Wer schrieb The Hobbit?",
        "Почему небо голубое?",
    ],
)
def test_a_short_prompt_in_another_language_is_foreign(prompt):
    assert features(prompt).foreign


@pytest.mark.parametrize(
    "prompt",
    [
        "max safe dose ibuprofen",
        "Explain tides",
        "ibuprofen paracetamol interaction",
        "best sourdough starter recipe",
        "Tchaikovsky vs Rachmaninoff piano style",
        "weather in Los Angeles",
        "café near me",
        "17 * 23",
        "👍",
    ],
)
def test_terse_english_is_not_foreign(prompt):
    assert not features(prompt).foreign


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


@pytest.mark.parametrize(
    ("turns", "is_chat"),
    [
        ((("system", "Write a 500-word essay on the topic that the user gives."), ("user", "morning")), False),
        ((("system", "Write a quicksort implementation in Python, with tests."), ("user", "ok")), False),
        ((("user", "hi"), ("assistant", "Shall I draft the full contract now?"), ("user", "perfect")), False),
        ((("system", "You are a helpful assistant."), ("user", "morning")), True),
    ],
)
def test_small_talk_that_sets_off_real_work_is_not_chat(turns, is_chat):
    request = ChatRequest("auto", tuple(Message(*turn) for turn in turns))
    assert (extract_features(request).kind == "chat") == is_chat
