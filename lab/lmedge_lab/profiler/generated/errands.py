"""Errands that take one call of a tool."""

import json
from datetime import date, timedelta
from random import Random
from typing import NamedTuple

from lmedge_lab.graders.tool_call import ToolCallKey
from lmedge_lab.profiler.generated.vocabulary import CITIES, GOODS, NAMES
from lmedge_lab.profiler.question import Question
from lmedge_predictors.request import Tool

# Not `strftime`, whose names follow the locale.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


class _Errand(NamedTuple):
    text: str
    tool: Tool
    arguments: dict[str, str | int]


def _tool(name: str, description: str, **parameters: tuple[str, str]) -> Tool:
    """Each parameter is given as its type and its meaning. All are required."""
    properties = {key: {"type": kind, "description": meaning} for key, (kind, meaning) in parameters.items()}
    return Tool(name, description, {"type": "object", "properties": properties, "required": list(parameters)})


_GOODS = {"item": ("string", "The goods, in one word"), "quantity": ("integer", "How many pieces")}
_ORDER = _tool("order_goods", "Buy goods from the supplier", **_GOODS)
_RETURN = _tool("return_goods", "Send goods back to the supplier", **_GOODS)
_TIMER = _tool("start_timer", "Start a countdown", minutes=("integer", "Its length in minutes"))
_HOTEL = _tool(
    "book_hotel",
    "Book a hotel room",
    city=("string", "The city's name alone"),
    arrival=("string", "The first day, as YYYY-MM-DD"),
    nights=("integer", "How many nights"),
)
_TOOLS = (_ORDER, _RETURN, _TIMER, _HOTEL)


def errand(chance: Random, level: int) -> Question:
    """Higher levels offer more tools, and their arguments have to be worked out."""
    text, tool, arguments = chance.choice((_goods, _timer, _hotel))(chance, level)
    offered = [tool, *chance.sample([other for other in _TOOLS if other is not tool], level - 1)]
    chance.shuffle(offered)
    return Question(text, ToolCallKey(tool.name, json.dumps(arguments)), tuple(offered))


def _goods(chance: Random, level: int) -> _Errand:
    item, other = chance.sample(GOODS, 2)
    some, boxes, each = chance.randint(11, 90), chance.randint(3, 9), chance.randint(12, 24)
    text, tool, quantity = (
        (f"Please order {some} {item}.", _ORDER, some),
        (f"We have enough {other}, but no {item}. Please buy {some} of those we lack.", _ORDER, some),
        (f"The {other} are fine, but {boxes} dozen {item} came damaged. Send them back.", _RETURN, 12 * boxes),
        (
            f"We ordered {some} {other} and {boxes} boxes of {item}, with {each} in each box. The {other} are fine. "
            "Of the boxes we will keep two, and what is in the rest must go back to the supplier. See to it.",
            _RETURN,
            (boxes - 2) * each,
        ),
    )[level - 1]
    return _Errand(text, tool, {"item": item, "quantity": quantity})


def _timer(chance: Random, level: int) -> _Errand:
    name, hours = chance.choice(NAMES), chance.randint(2, 5)
    minutes, past, early = chance.randint(11, 55), chance.randint(10, 59), chance.randint(5, 25)
    text, length = (
        (f"Start a timer for {minutes} minutes.", minutes),
        (f"{name} has waited {past + 60} minutes already. Count down {minutes} minutes from now.", minutes),
        (f"Start a timer for {hours} hours and {minutes} minutes.", 60 * hours + minutes),
        (
            f"It is 13:{past} now, and {name}'s train leaves at {13 + hours}:{minutes}. "
            f"Start a timer that ends {early} minutes before it leaves.",
            60 * hours + minutes - past - early,
        ),
    )[level - 1]
    return _Errand(text, _TIMER, {"minutes": length})


def _hotel(chance: Random, level: int) -> _Errand:
    city, home = chance.sample(CITIES, 2)
    arrival, nights = date(2031, 1, 1) + timedelta(chance.randrange(700)), chance.randint(2, 12)
    leaving = _spelled(arrival + timedelta(nights))
    text = (
        f"Book a hotel in {city} for {nights} nights, arriving on {arrival}.",
        f"I live in {home}, and need a room in {city} for {nights} nights from {_spelled(arrival)}. Book it.",
        f"Book me a room in {city}. I fly in from {home} on {_spelled(arrival)}, and check out on {leaving}.",
        f"Book me a room in {home}. No, sorry, in {city}. I stay {nights} nights, and check out on {leaving}.",
    )[level - 1]
    return _Errand(text, _HOTEL, {"city": city, "arrival": str(arrival), "nights": nights})


def _spelled(day: date) -> str:
    return f"{day.day} {_MONTHS[day.month - 1]} {day.year}"
