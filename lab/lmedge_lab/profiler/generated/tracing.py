"""Short Python programs whose output is asked for."""

from random import Random

from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.question import Question, instructed


def trace_program(chance: Random, level: int) -> Question:
    source, output = (_assignments, _filtered_sum, _two_variables, _nested_loops)[level - 1](chance)
    opening = chance.choice(("What does this Python program print?", "What is the output of this code?"))
    return instructed(f"{opening}\n\n```python\n{source}\n```", AnswerKey("number", (str(output),)))


def _assignments(chance: Random) -> tuple[str, int]:
    start, added, factor = chance.randint(2, 20), chance.randint(2, 20), chance.randint(2, 5)
    return f"x = {start}\ny = x + {added}\nx = y * {factor}\nprint(x)", (start + added) * factor


def _filtered_sum(chance: Random) -> tuple[str, int]:
    values, least = chance.sample(range(1, 40), 6), chance.randint(8, 20)
    source = f"total = 0\nfor n in {values}:\n    if n > {least}:\n        total += n\nprint(total)"
    return source, sum(value for value in values if value > least)


def _two_variables(chance: Random) -> tuple[str, int]:
    a, b, steps, modulus = chance.randint(1, 9), chance.randint(1, 9), chance.randint(5, 7), chance.randint(11, 29)
    source = f"a, b = {a}, {b}\nfor i in range({steps}):\n    a, b = b, (a + 2 * b + i) % {modulus}\nprint(a * b)"
    for i in range(steps):
        a, b = b, (a + 2 * b + i) % modulus
    return source, a * b


def _nested_loops(chance: Random) -> tuple[str, int]:
    values, modulus = chance.sample(range(1, 30), 6), chance.randint(2, 3)
    source = (
        f"xs = {values}\nfor i in range(1, len(xs)):\n    for j in range(i):\n"
        f"        if (xs[i] + xs[j]) % {modulus} == 0:\n            xs[j] += i\n"
        "        else:\n            xs[i] -= 1\nprint(sum(xs[::2]))"
    )
    for i in range(1, len(values)):
        for j in range(i):
            if (values[i] + values[j]) % modulus == 0:
                values[j] += i
            else:
                values[i] -= 1
    return source, sum(values[::2])
