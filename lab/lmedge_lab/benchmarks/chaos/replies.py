"""Reads a reply strictly: it is one complete answer, one explicit error, or malformed."""

import json
from typing import Any, Literal, NamedTuple

from lmedge_lab.benchmarks.chaos.visits import Visit, expected_text


class Ending(NamedTuple):
    kind: Literal["answer", "error", "malformed"]
    detail: str = ""
    had_tokens: bool = False
    request_id: str | None = None


def read_reply(visit: Visit, status: int, body: bytes) -> Ending:
    expected = expected_text(visit.number)
    try:
        if status != 200:
            return _error(json.loads(body), had_tokens=False)
        if visit.stream:
            return _stream(body.decode(), expected)
        (choice,) = json.loads(body)["choices"]
        return _answer(choice["message"]["content"], [choice["finish_reason"]], expected)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        return Ending("malformed", f"{error!r} in HTTP {status} ending {body[-200:]!r}")


def _stream(body: str, expected: str) -> Ending:
    *events, rest = body.split("\n\n")
    if rest or not all(event.startswith((":", "data: ")) for event in events):
        raise ValueError("not whole events")
    *chunks, last = [event.removeprefix("data: ") for event in events if not event.startswith(":")]
    choices = [json.loads(chunk)["choices"][0] for chunk in chunks]
    text = "".join(choice["delta"].get("content", "") for choice in choices)
    reasons = [choice["finish_reason"] for choice in choices if choice["finish_reason"]]
    if sum("role" in choice["delta"] for choice in choices) > 1:
        raise ValueError("begun twice")
    if last == "[DONE]":
        if not choices[-1]["finish_reason"]:
            raise ValueError("the last chunk has no finish_reason")
        return _answer(text, reasons, expected)
    if reasons or not expected.startswith(text):
        raise ValueError(f"no [DONE] after {text!r} and {reasons}")
    return _error(json.loads(last), had_tokens=bool(text))


def _answer(text: str, reasons: list[str], expected: str) -> Ending:
    if (text, reasons) != (expected, ["stop"]):
        raise ValueError(f"{text!r} and {reasons}, not {expected!r}")
    return Ending("answer", had_tokens=True)


def _error(body: Any, had_tokens: bool) -> Ending:
    code, message = body["error"]["code"], body["error"]["message"]
    if not (code and message):
        raise ValueError("an error that does not say why")
    return Ending("error", f"{code}: {message}", had_tokens)
