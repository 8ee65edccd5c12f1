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
from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.api.bodies.spellings import Fields, respelled
from lmedge_proxy.errors import RequestError, invalid

_Decoded = TypeVar("_Decoded")

# Names are searched, and one tool's is repeated in each of its results.
MOST_NAME_CHARS = 1_024
Name = Annotated[str, Meta(max_length=MOST_NAME_CHARS)]
# This decoder reads a number that is too large for a float as infinity, which only a field that is read refuses.
_ANY_NUMBER = msgspec.json.Decoder(float_hook=float)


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
    except UnicodeError:
        raise RequestError(400, "invalid_json", "The request body is not valid JSON: send it as UTF-8.") from None
    body = body.removeprefix(codecs.BOM_UTF8)
    allowance().admit_json(body)
    try:
        value = msgspec.json.decode(body)
    except (msgspec.DecodeError, UnicodeError):
        value = _decode_damaged(body)
    return convert(value, shape, "")


def _decode_damaged(body: bytes) -> Any:
    """Accepts the damage that Ollama's decoder accepts. Only a body that failed to decode pays for this."""
    try:
        # JavaScript clients cut emoji in half.
        body = mended(body)
    except UnicodeError:
        size_bytes, body = len(body), mended(body.decode(errors="replace").encode())
        allowance().spend(None, max(len(body) - size_bytes, 0), 0)
        note("The body is not valid UTF-8, so some of its characters were replaced. Send it as UTF-8.")
    try:
        return _ANY_NUMBER.decode(body)
    except msgspec.DecodeError as error:
        if not (trailing := re.search(r"trailing characters \(byte (\d+)\)", str(error))):
            raise _malformed(body, error) from None
    note("The body goes on after its JSON object, and the rest was ignored.")
    return _ANY_NUMBER.decode(body[: int(trailing[1]) - 1])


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


def _malformed(body: bytes, error: msgspec.DecodeError) -> RequestError:
    place = re.search(r"\(byte (\d+)\)", str(error))
    field = measure(body[: int(place[1])], len(body), len(body)).field if place else None
    where = f" at or after {field}" if field else ""
    return RequestError(400, "invalid_json", f"The request body is not valid JSON{where}: {error}", param=field)


def convert(value: object, shape: type[_Decoded], param: str) -> _Decoded:
    """`param` is the value's place in the body. A wrong field is an error unless `Fields.STRICT` lets it go."""
    fields = respelled(value, shape, param)
    while True:
        try:
            # Not strict: settings pages hand numbers on as text.
            return msgspec.convert(fields, shape, strict=False)
        except msgspec.ValidationError as problem:
            error = _named(problem, param)
        path = (error.param or "").removeprefix(param).lstrip(".").partition("[")[0]
        if not (issubclass(shape, Fields) and not shape.is_strict(path) and _removed(fields, path.split("."))):
            raise error
        ignore(error)


def ignore(error: RequestError) -> None:
    """Turns the error about one field into a note."""
    note(f"A field was ignored. {error.message}")


def word(given: object) -> str:
    """A role, a type or another keyword, as it is compared."""
    return given[:MOST_NAME_CHARS].strip().lower() if isinstance(given, str) else ""


def _removed(fields: Any, path: list[str]) -> bool:
    """Removes the innermost key along the path. Returns whether there was one."""
    if not (path and isinstance(fields, dict) and path[0] in fields):
        return False
    if not _removed(fields[path[0]], path[1:]):
        del fields[path[0]]
    return True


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
