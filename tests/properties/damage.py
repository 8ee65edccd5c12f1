"""Seeded damage to valid input. FUZZ_S=60 runs each property for that long, on fresh seeds."""

import copy
import itertools
import os
import random
import time

ODD_VALUES = [
    *(None, True, False, 0, -1, 1, 2**31, 2**63, -(2**63) - 1, 10**30, 10**309, 0.5, 1e308, -1e308, 1e-320),
    *(float("nan"), float("inf"), "", " ", "nan", "inf", "-1", "1e999", "null", "true", "json", "auto", "\0", "é😀"),
    *("\ud83d", "a\ude00", "\\ud83d", '{"a":"\\ud83d"}', '{"a":1e999}', "[" * 2_000, "9" * 5_000, "x - at `$.y`"),
    *([], {}, [[]], [{}], [None], [""], {"": ""}, {"$ref": "#"}, {"$ref": "#/$defs/a"}, {"type": []}, {"id": {}}),
]


def seeds(count):
    if not (fuzz_s := float(os.environ.get("FUZZ_S", 0))):
        yield from range(count)
        return
    end, first = time.monotonic() + fuzz_s, random.getrandbits(48)
    for seed in itertools.count(first):
        if time.monotonic() > end:
            print(f"{seed - first} cases")
            return
        yield seed


def _places(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


def with_odd_values(rng, valid, odd=ODD_VALUES):
    value = copy.deepcopy(valid)
    for _ in range(rng.choice((1, 1, 2, 3))):
        if places := list(_places(value)):
            (holder, key), (other, other_key) = rng.choice(places), rng.choice(places)
            if rng.random() < 0.2:
                del holder[key]
            else:
                holder[key] = copy.deepcopy(other[other_key] if rng.random() < 0.2 else rng.choice(odd))
    return value


def with_odd_bytes(rng, data, pieces):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 4))):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice((0, 0, 1, 8))] = rng.choice((b"", rng.randbytes(1), *pieces))
    return bytes(data)


JSON_PIECES = (b'"', b"\\", b"[", b"{", b"}", b",", b"\n", b"\xff", b"\xed\xa0\xbd", b"\\ud83d", b"e999", b"[" * 1_500)
