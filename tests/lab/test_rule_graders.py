"""The graders of the four everyday tasks, on replies as models write them and on the generated questions."""

import hashlib
import itertools
import json
import re

import pytest

from lmedge_lab.graders.facts import FactsKey, ReplicaMessage
from lmedge_lab.graders.grading import Graders
from lmedge_lab.graders.instructions import InstructionsKey, Rule
from lmedge_lab.graders.json_values import JsonKey
from lmedge_lab.graders.tool_call import ToolCallKey
from lmedge_lab.profiler.generated.topics import ROTATION, TOPICS, make_question
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.request import ChatRequest, Message, ToolCall

KINDS = {"instructions": "writing", "orders": "extraction", "report": "summary"}


def samples(topic):
    return [make_question(0, turn, topic, level) for level, turn in itertools.product((1, 2, 3, 4), range(60))]


@pytest.mark.parametrize(("topic", "kind"), KINDS.items())
def test_each_topic_is_evidence_of_its_kind(topic, kind):
    for question in samples(topic):
        request = ChatRequest("auto", (Message("user", question.prompt),), tools=question.tools)
        assert extract_features(request).kind == kind, question.prompt


def test_the_questions_never_change_because_later_tags_must_get_the_same():
    assert set(ROTATION) == set(TOPICS)
    text = repr([(question.prompt, question.tools, question.id) for topic in TOPICS for question in samples(topic)])
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "d0398133c8d1fcfb"


@pytest.mark.parametrize("topic", [*KINDS, "errand"])
async def test_copying_the_input_is_wrong(topic):
    for question in samples(topic):
        document = question.prompt.rpartition("\n\n")[2].removeprefix("Report: ")
        opening = " ".join(document.split()[:40])
        quoted = " ".join(re.findall(r'"(.+?)"', question.prompt))
        for reply in ("", question.prompt, question.prompt.upper(), question.prompt.lower(), document, opening, quoted):
            assert not await Graders().grade(reply, question.key), (question.prompt, reply)


def note_for(prompt):
    """A note that keeps the rules, which are read from the prompt alone."""
    first, last = (re.findall(rf'{verb} with the words? "(.+?)"', prompt) for verb in ("Begin", "End"))
    used = re.findall(r'Include the word "(.+?)"', prompt)
    lines = [" ".join([*first, "we saw a", " near a ".join(used) or "heron"]), "Friends came by", "Bells rang", "I ate"]
    bullets = re.search(r"exactly (\d) bullet", prompt)
    text = "\n".join(f"- {line}" for line in lines[: int(bullets[1])]) if bullets else ". ".join(lines)
    text = " ".join([f"{text}.", *last])
    return text.upper() if "capital letters" in prompt else text.lower() if "lower-case" in prompt else text


def summary_for(prompt):
    facts = re.findall(r"During the trial, (\w+ \w+ by \d+%)", prompt) + re.findall(r"cost \d+ euros", prompt)
    return f"In a trial {', '.join(facts + re.findall(r'led by [A-Za-z]+', prompt))}."


def json_for(prompt):
    orders = []
    for pattern in (
        r"(?P<customer_name>\w+) ordered (?P<quantity>\d+) (?P<item>\w+), to be sent to (?P<city>\w+)",
        r"send (?P<quantity>\d+) (?P<item>\w+) to (?P<city>\w+) for (?P<customer_name>\w+)",
        r"(?P<customer_name>\w+) called from (?P<city>\w+) and wants (?P<quantity>\d+) (?P<item>\w+)",
    ):
        orders += [found.groupdict() for found in re.finditer(pattern, prompt)]
    orders = [order for order in orders if f"order for {order['city']} was cancelled" not in prompt]
    for order in orders:
        changed = re.search(rf"{order['customer_name']} changed the quantity to (\d+)", prompt)
        more = re.search(rf"the {order['item']} wants (\d+) more", prompt)
        order["quantity"] = int(changed[1] if changed else order["quantity"]) + int(more[1] if more else 0)
        order["city"] = None if f"{order['customer_name']} will collect" in prompt else order["city"]
    orders = [{name: value for name, value in order.items() if f'"{name}"' in prompt} for order in orders]
    return json.dumps(orders if "JSON list" in prompt else orders[0])


@pytest.mark.parametrize(
    ("topic", "solve"), [("instructions", note_for), ("report", summary_for), ("orders", json_for)]
)
async def test_every_question_can_be_answered_from_its_text(topic, solve):
    for question in samples(topic):
        reply = solve(question.prompt)
        assert await Graders().grade(f"<think>Hmm, [1].</think>{reply}", question.key), (question.prompt, reply)


def test_every_errand_offers_the_tool_that_it_needs():
    for question in samples("errand"):
        (tool,) = [tool for tool in question.tools if tool.name == question.key.name]
        arguments = json.loads(question.key.arguments)
        assert list(arguments) == tool.parameters["required"]
        assert all(value > 0 if isinstance(value, int) else value for value in arguments.values())


@pytest.mark.parametrize(
    ("rule", "kept", "broken"),
    [
        (Rule("most words", "6"), "- A well-known dog didn't bark today", "A big old dog barked all day"),
        (Rule("uses", "kettle"), "Two Kettles sang all night.", "A kettledrum rang all night."),
        (Rule("avoids", "the"), "Then they went home.", "The rain kept us home."),
        (Rule("begins", "Today"), '"**Today** we went out."', "Sure! Today we went out."),
        (Rule("ends", "see you soon"), "It rained all day. See you soon!", "See you soon. It rained all day."),
        (Rule("capitals"), "IT RAINED ALL DAY.", "IT RAINED all DAY."),
        (Rule("lower case"), "it rained all day.", "It rained all day."),
        (Rule("no commas"), "It rained all day.", "It rained, all day."),
        (Rule("bullets", "2"), "- It rained\n\n- We left", "- It rained\n- We left\n- Bye"),
    ],
)
def test_rules(rule, kept, broken):
    key = InstructionsKey((rule,), "Write a note.")
    assert (key.accepts(kept, ()), key.accepts(broken, ())) == (True, False)


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        ('Here [below] it is:\n```json\n{"quantity": 12, "item": "stamps"}\n```\nAnything else?', True),
        ('{"Item": "Stamp", "quantity": "12"}', True),
        ('[{"item": "stamps", "quantity": 12.0}]', True),
        ('{"item": "stamps", "quantity": 13}', False),
        ('{"item": "12 stamps", "quantity": 12}', False),
        ('{"item": "stamps"}', False),
        ('{"item": "stamps", "quantity": 12, "price": 3}', False),
        ("{'item': 'stamps', 'quantity': 12}", False),
        ('{"order": {"item": "stamps", "quantity": 12}, oops', False),
        ('[{"item": "stamps", "quantity": 12}, {"item": "stamps", "quantity": 13}]', False),
        pytest.param("[" * 5_000, False, id="deep"),
    ],
)
def test_json(reply, right):
    assert JsonKey('{"item": "stamps", "quantity": 12}').accepts(reply, ()) == right


def test_a_json_list_may_be_named_and_reordered_but_not_padded():
    key = JsonKey('[{"n": 1}, {"n": null}]')
    assert key.accepts('{"orders": [{"n": null}, {"n": 1}]}', ())
    for wrong in ('[{"n": 1}, {"n": 1}]', '[{"n": true}, {"n": null}]', '[{"n": 1}, {"n": null}, {"n": 2}]'):
        assert not key.accepts(wrong, ())


def test_tool_calls():
    key, right = ToolCallKey("start_timer", '{"minutes": 90}'), ToolCall("", "start_timer", {"minutes": "90"})
    assert key.accepts("On it.", [right])
    assert not key.accepts('{"name": "start_timer", "arguments": {"minutes": 90}}', [])
    assert not key.accepts("", [ToolCall("", "start_timer", {"minutes": 30})])
    assert not key.accepts("", [ToolCall("", "book_hotel", {"minutes": 90})])
    assert not key.accepts("", [right, ToolCall("", "start_timer", {"minutes": 30})])


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        ("Complaints fell by 23% and sales rose by 41%. It cost 2500 euros.", True),
        ("The €2,500 trial brought a 23 percent drop in complaints and a 41% increase in sales.", True),
        ("Though expected to rise, complaints dropped 23%, while sales grew, by 41%. Cost: **2 500** euros.", True),
        ("- Complaints: down 23%\n- Sales: up 41%\n- Cost: €2500", True),
        ("Complaints -23%, sales +41%, cost 2500 euros.", True),
        ("Complaints rose by 23% and sales rose by 41%. It cost 2500 euros.", False),
        ("Complaints did not fall by 23% and sales rose by 41%. It cost 2500 euros.", False),
        ("Sales fell by 23% and complaints rose by 41%. It cost 2500 euros.", False),
        ("Complaints fell by 23% and sales rose by 41%.", False),
        ("Complaints fell and sales rose. It cost 2500 euros.", False),
        ("Complaints changed by 23% and sales by 41%. It cost 2500 euros.", False),
        ("In 60 days complaints fell by 23% and sales rose by 41%. It cost 2500 euros.", False),
        ("Complaints fell by 23% and sales rose by 41%. It cost 2500 euros." + " It went well." * 10, False),
    ],
)
def test_facts(reply, right):
    key = FactsKey((ReplicaMessage("complaints", False, 23), ReplicaMessage("sales", True, 41)), ("2500",), 25)
    assert key.accepts(reply, ()) == right
