"""Arithmetic and word problems."""

from random import Random

from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.generated.vocabulary import GOODS, NAMES
from lmedge_lab.profiler.question import Question, instructed


def arithmetic(chance: Random, level: int) -> Question:
    a, b, c, d = (chance.randint(12, 99) for _ in range(4))
    large, other = chance.randint(1_001, 9_999), chance.randint(101, 999)
    expression, value = (
        (f"{a} + {b}", a + b),
        (f"{a} * {b} - {other}", a * b - other),
        (f"({a} + {other}) * {b} - {c} * {d}", (a + other) * b - c * d),
        (f"{large} * {other} - ({a * b * c} / {b} + {d}) * {a}", large * other - (a * c + d) * a),
    )[level - 1]
    opening = chance.choice(("What is {}?", "Calculate {}.", "Find the value of {}."))
    return instructed(opening.format(expression), AnswerKey("number", (str(value),)))


def word_problem(chance: Random, level: int) -> Question:
    name, friend = chance.sample(NAMES, 2)
    goods = chance.choice(GOODS)
    held = chance.randint(8, 30 * level)
    story = [f"{name} has {held} {goods}."]
    for _ in range((1, 3, 5, 8)[level - 1]):
        event, held = _event(chance, level, held)
        story.append(f"Then {name} {event}.")
    if level > 2:
        story.insert(chance.randrange(1, len(story)), f"{friend} has {chance.randint(5, 90)} {goods} too.")
    story.append(f"How many {goods} does {name} have now?")
    return instructed(" ".join(story), AnswerKey("number", (str(held),)))


def _event(chance: Random, level: int, held: int) -> tuple[str, int]:
    some, boxes, each = chance.randint(2, 20 * level), chance.randint(2, 4 * level), chance.randint(3, 6 * level)
    events = [(f"finds {some} more", held + some)]
    if held > some + 1:
        events.append((f"loses {some} of them", held - some))
    if level > 1:
        events.append((f"buys {boxes} boxes with {each} in each", held + boxes * each))
        shares = [percent for percent in (10, 20, 25, 40, 50, 75) if held * percent % 100 == 0]
        events += [(f"gives away {percent}% of the whole lot", held - held * percent // 100) for percent in shares[-2:]]
    if level > 2 and held > each + 1 and held % each > 1:
        events.append((f"packs as many full bags of {each} as possible and sells those bags", held % each))
    return chance.choice(events)
