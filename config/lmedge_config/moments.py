"""Reads a moment as users type it, for `--since`, `--until` and their like."""

import re
from datetime import UTC, datetime

_UNITS_S = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)([smhdw]?)")
# In a URL's query, the plus sign of an offset arrives as a space.
_SPACED_OFFSET = re.compile(r"(:[0-9.]+) ([0-9]{2}:?[0-9]{2})$")
# The end of the year 9999. A larger number is most likely in milliseconds.
_MOST_S = 253_402_300_799
_SHOWN_CHARS = 40


def moment(text: str, now: float) -> float:
    """In Unix seconds. A date or a date-time is in UTC unless it has an offset, and an age counts back from `now`.

    The ValueError's message reads on from the name of the flag or field.
    """
    typed = text.strip()
    # As Unix seconds, a year or a date without hyphens would be a moment in 1970.
    if digits := re.fullmatch(r"(20[0-9]{2})(?:([0-9]{2})([0-9]{2}))?", typed):
        typed = f"{digits[1]}-{digits[2] or '01'}-{digits[3] or '01'}"
    if number := _NUMBER.fullmatch(typed):
        if (seconds := float(number[1]) * _UNITS_S.get(number[2], 1)) <= _MOST_S:
            return max(now - seconds, 0.0) if number[2] else seconds
    else:
        try:
            parsed = datetime.fromisoformat(_SPACED_OFFSET.sub(r"\1+\2", typed).upper())
            return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
        except ValueError:
            pass
    raise ValueError(
        "must be Unix seconds, an ISO date or date-time such as 2026-03-01 or 2026-03-01T14:30+01:00, "
        f"or an age such as 90m, 24h, 7d or 2w, not {text[:_SHOWN_CHARS]!r}"
    )
