"""Multiple-choice questions."""

from datetime import date, timedelta
from random import Random
from string import ascii_uppercase

from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.question import Question, instructed, with_options

_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def weekday(chance: Random, level: int) -> Question:
    start = date(2001, 1, 1) + timedelta(chance.randrange(9_000))
    days = chance.randint(*((2, 4), (9, 40), (100, 900), (200, 1_500))[level - 1])
    end, today = start + timedelta(days), _DAYS[start.weekday()]
    if level < 4:
        stem = f"Today is {today}. Which day of the week will it be in {days} days?"
    else:
        stem = f"The date {start} (year-month-day) is a {today}. Which day of the week is {end}?"
    right = _DAYS[end.weekday()]
    return _lettered(chance, stem, right, chance.sample([day for day in _DAYS if day != right], 4))


def number_property(chance: Random, level: int) -> Question:
    pool = range(*((10, 100), (100, 1_000), (100, 1_000), (1_000, 10_000))[level - 1])
    if level < 3:
        divisor = chance.choice((2, 5, 10) if level == 1 else (7, 11, 13))
        stem, fitting = f"Which of these is divisible by {divisor}?", [n for n in pool if n % divisor == 0]
        others = [n for n in pool if n % divisor]
    else:
        # A small factor would give a wrong option away.
        rough = [n for n in pool if n % 2 and n % 3 and n % 5]
        composite = {n for n in rough if any(n % factor == 0 for factor in range(7, min(n, 100), 2))}
        stem, fitting = "Which of these integers is prime?", [n for n in rough if n not in composite]
        others = sorted(composite)
    return _lettered(chance, stem, str(chance.choice(fitting)), [str(n) for n in chance.sample(others, 3)])


def _lettered(chance: Random, stem: str, right: str, wrong: list[str]) -> Question:
    place = chance.randint(0, len(wrong))
    options = [*wrong[:place], right, *wrong[place:]]
    return instructed(with_options(stem, options), AnswerKey("choice", (ascii_uppercase[place],)))
