"""Decodes what a client sent, so that a mistake is a 400 that names the field."""

import codecs
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from lmedge_config.textfile import marked_encoding
from lmedge_predictors.request import Preferences, Priority
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.json_text import measure, mended
from lmedge_proxy.errors import RequestError, invalid

_Decoded = TypeVar("_Decoded")

# Names are searched, and one tool's is repeated in each of its results.
MOST_NAME_CHARS = 1_024
Name = Annotated[str, Meta(max_length=MOST_NAME_CHARS)]


class PreferenceFields(Struct, forbid_unknown_fields=True):
    theta: Annotated[float, Meta(ge=0, le=1)] | None = None
    deadline_s: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    max_theta: Annotated[float, Meta(ge=0, le=1)] | None = None
    priority: Priority | None = None
    task: Name | None = None
    user: str | None = None
    conversation: Name | None = None
    node: Name | None = None
    profiling: bool | None = None


_HEADERS = [
    (name, f"x-lmedge-{name.replace('_', '-')}", f"x-lmedge-{name}") for name in PreferenceFields.__struct_fields__
]


def decode_body(body: bytes, shape: type[_Decoded]) -> _Decoded:
    try:
        # Windows PowerShell writes files as UTF-16.
        if (encoding := marked_encoding(body)) not in (None, "utf-8"):
            body = mended(body, encoding)
        body = body.removeprefix(codecs.BOM_UTF8)
        allowance().admit_json(body)
        try:
            return _decode(body, shape)
        except msgspec.ValidationError:
            raise
        except (msgspec.DecodeError, UnicodeError):
            # JavaScript clients cut emoji in half. Looking only now costs other requests nothing.
            body = mended(body)
            return _decode(body, shape)
    except msgspec.ValidationError as error:
        raise _named(error, "") from None
    except msgspec.DecodeError as error:
        raise _malformed(body, error) from None
    except UnicodeError:
        raise RequestError(400, "invalid_json", "The request body is not valid JSON: send it as UTF-8.") from None


def decode_object(text: str, param: str, problem: str) -> dict[str, Any] | None:
    """The JSON object, or null, that a field holds as text."""
    raw = text.encode()
    allowance().admit_json(raw, param)
    for mend in (bytes, mended):
        try:
            found: dict[str, Any] | None = msgspec.json.decode(mend(raw), type=dict[str, Any] | None)
        except msgspec.DecodeError:
            continue
        return found
    raise invalid(param, problem)


def _decode(body: bytes, shape: type[_Decoded]) -> _Decoded:
    # Not strict: settings pages hand numbers on as text.
    return msgspec.json.decode(body, type=shape, strict=False)


def _malformed(body: bytes, error: msgspec.DecodeError) -> RequestError:
    place = re.search(r"\(byte (\d+)\)", str(error))
    field = measure(body[: int(place[1])], len(body), len(body)).field if place else None
    where = f" at or after {field}" if field else ""
    return RequestError(400, "invalid_json", f"The request body is not valid JSON{where}: {error}", param=field)


def convert(value: object, shape: type[_Decoded], param: str) -> _Decoded:
    try:
        return msgspec.convert(value, shape, strict=False)
    except msgspec.ValidationError as error:
        raise _named(error, param) from None


def read_preferences(in_body: PreferenceFields | None, headers: Mapping[str, str], user: object) -> Preferences:
    """The body's `lmedge` object beats the x-lmedge-* headers. `user` is the dialect's own field for that."""
    # Open WebUI sends an object there.
    user = user.get("id") if isinstance(user, dict) else user
    named = str(user) if user and isinstance(user, str | int | float) else None
    given: dict[str, Any] = {
        "user": named or headers.get("x-openwebui-user-id"),
        "conversation": headers.get("x-openwebui-chat-id") or None,
    }
    for name, header, as_spelt in _HEADERS:
        if (value := getattr(in_body, name, None)) is not None:
            given[name] = value
        elif text := headers.get(header) or headers.get(as_spelt):
            try:
                given[name] = getattr(msgspec.convert({name: text}, PreferenceFields, strict=False), name)
            except msgspec.ValidationError as error:
                raise _named(msgspec.ValidationError(str(error).partition(" - at ")[0]), header) from None
    return Preferences(**given)


def _named(error: msgspec.ValidationError, root: str) -> RequestError:
    # The problem may quote the client's text, which could look like a path.
    text = str(error)
    found = re.search(r" - at (?:`key` in )?`\$([\w.\[\]]*)`\Z", text[-1_000:])
    problem, param = (text[: -len(found[0])], root + found[1]) if found else (text, root)
    if missing := re.match(r"Object missing required field `(\w+)`", problem):
        param = f"{param}.{missing[1]}".lstrip(".")
        return RequestError(400, "missing_required_parameter", f"{param} is required.", param=param)
    param = param.lstrip(".")
    problem = problem[:200].replace("`", "").replace(" enum ", " ")
    return RequestError(400, "invalid_value", f"{param or 'The request body'}: {problem}.", param=param or None)
