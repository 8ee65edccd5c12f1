"""Decodes what a client sent, so that a mistake is a 400 that names the field."""

import codecs
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from lmedge_predictors.request import Preferences, Priority
from lmedge_proxy.errors import RequestError

_Decoded = TypeVar("_Decoded")


class PreferenceFields(Struct):
    theta: Annotated[float, Meta(ge=0, le=1)] | None = None
    deadline_s: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    max_theta: Annotated[float, Meta(ge=0, le=1)] | None = None
    priority: Priority | None = None
    task: str | None = None
    user: str | None = None
    node: str | None = None
    profiling: bool | None = None


def decode_body(body: bytes, shape: type[_Decoded]) -> _Decoded:
    try:
        # Not strict: settings pages hand numbers on as text.
        return msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=shape, strict=False)
    except msgspec.ValidationError as error:
        raise _named(error, "") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise RequestError(400, "invalid_json", f"The request body is not valid JSON: {error}") from None
    except RecursionError:
        raise RequestError(400, "invalid_json", "The request body is nested too deeply.") from None


def convert(value: object, shape: type[_Decoded], param: str) -> _Decoded:
    try:
        return msgspec.convert(value, shape, strict=False)
    except msgspec.ValidationError as error:
        raise _named(error, param) from None


def read_preferences(in_body: PreferenceFields | None, headers: Mapping[str, str], user: object) -> Preferences:
    """The body's `lmedge` object beats the x-lmedge-* headers. `user` is the dialect's own field for that."""
    # Open WebUI sends an object there.
    user = user.get("id") if isinstance(user, dict) else user
    given: dict[str, Any] = {"user": str(user) if user else headers.get("x-openwebui-user-id")}
    for name in PreferenceFields.__struct_fields__:
        header = f"x-lmedge-{name.replace('_', '-')}"
        if (value := getattr(in_body, name, None)) is not None:
            given[name] = value
        elif text := headers.get(header) or headers.get(f"x-lmedge-{name}"):
            try:
                given[name] = getattr(msgspec.convert({name: text}, PreferenceFields, strict=False), name)
            except msgspec.ValidationError as error:
                raise _named(msgspec.ValidationError(str(error).partition(" - at ")[0]), header) from None
    return Preferences(**given)


def _named(error: msgspec.ValidationError, root: str) -> RequestError:
    problem, _, path = str(error).partition(" - at `$")
    param = root + path.rstrip("`")
    if missing := re.search(r"missing required field `(\w+)`", problem):
        param = f"{param}.{missing[1]}".lstrip(".")
        return RequestError(400, "missing_required_parameter", f"{param} is required.", param=param)
    param = param.lstrip(".")
    problem = problem[:200].replace("`", "").replace(" enum ", " ")
    return RequestError(400, "invalid_value", f"{param or 'The request body'}: {problem}.", param=param or None)
