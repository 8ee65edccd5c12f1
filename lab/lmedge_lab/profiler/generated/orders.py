"""Messages about orders, from which JSON is to be extracted."""

import json
from random import Random

from lmedge_lab.graders.json_values import JsonKey
from lmedge_lab.profiler.generated.vocabulary import CITIES, GOODS, NAMES
from lmedge_lab.profiler.question import Question

_Order = dict[str, str | int | None]

_WORDINGS = (
    "{customer_name} ordered {quantity} {item}, to be sent to {city}.",
    "We are to send {quantity} {item} to {city} for {customer_name}.",
    "{customer_name} called from {city} and wants {quantity} {item} delivered there.",
)
_KEYS = '"customer_name", "item", "quantity" (a number) and "city"'


def orders_as_json(chance: Random, level: int) -> Question:
    count = (1, 1, 3, 5)[level - 1]
    clerk, *customers = chance.sample(NAMES, count + 1)
    office, *cities = chance.sample(CITIES, count + 1)
    spare, other_spare, *quantities = chance.sample(range(2, 90), count + 2)
    orders: list[_Order] = [
        {"customer_name": customer, "item": item, "quantity": quantity, "city": city}
        for customer, item, quantity, city in zip(
            customers, chance.sample(GOODS, count), quantities, cities, strict=True
        )
    ]
    lines = [chance.choice(_WORDINGS).format_map(order) for order in orders]
    if level == 1:
        wanted = {name: orders[0][name] for name in ("customer_name", "quantity")}
        form = 'the order as a JSON object with only the keys "customer_name" and "quantity" (a number)'
        return _question(form, lines, wanted)
    lines.insert(0, f"Our clerk {clerk} noted this at desk {other_spare} of the {office} office.")
    if level == 2:
        lines.append(f"The parcel should arrive within {spare} days.")
        return _question(f"the order as a JSON object with only the keys {_KEYS}", lines, orders[0])
    changed, *others = chance.sample(range(count), count)
    lines.append(f"Later {customers[changed]} changed the quantity to {spare}.")
    orders[changed]["quantity"] = spare
    form = f"the orders as they now stand, as a JSON list of objects with only the keys {_KEYS}"
    if level == 4:
        cancelled, collected, raised, _ = others
        extra = chance.randint(3, 19)
        lines += [
            f"The order for {cities[cancelled]} was cancelled.",
            f"{customers[collected]} will collect the parcel, so it goes to no city.",
            f"Whoever ordered the {orders[raised]['item']} wants {extra} more.",
        ]
        orders[collected]["city"], orders[raised]["quantity"] = None, quantities[raised] + extra
        del orders[cancelled]
        form += " (null if there is none). Leave out any that was cancelled"
    return _question(form, lines, orders)


def _question(form: str, lines: list[str], wanted: object) -> Question:
    prompt = f"Extract from the message below {form}. Reply with the JSON alone.\n\nMessage: {' '.join(lines)}"
    return Question(prompt, JsonKey(json.dumps(wanted)))
