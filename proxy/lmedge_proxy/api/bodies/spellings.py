"""Rewrites the keys of decoded JSON into the names that a struct has for them.

Ollama matches keys in any letter case and reads null as absent, and clients in Go and .NET rely on both.
A key also matches without its underscores, so `maxTokens` is `max_tokens`.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, NamedTuple

from msgspec import Struct, inspect

from lmedge_proxy.api.bodies.notes import identifier, note

_NAMED_FIELDS = 8
_LONGEST_KEY = 64


class Fields(Struct):
    """A JSON object that clients send. Its class variables say how to treat a key that is unknown or wrong."""

    # Other servers' names for a field.
    SYNONYMS: ClassVar[Mapping[str, str]] = {}
    # The unknown keys that cannot change an answer. Any other gets a note. With None, no unknown key does.
    HARMLESS: ClassVar[frozenset[str] | None] = None
    # The fields whose wrong value is an error. In any other it is ignored, with a note. With None, all are strict.
    STRICT: ClassVar[frozenset[str] | None] = None

    @classmethod
    def is_strict(cls, path: str) -> bool:
        """`path` is a field's name, or the dotted path to something inside it."""
        return cls.STRICT is None or path.partition(".")[0] in cls.STRICT


class _Layout(NamedTuple):
    inner: Mapping[str, "_Layout | None"]  # for each field, the layout of the struct that it holds, if any
    names: Mapping[str, str]  # the field that each folded key stands for
    harmless: frozenset[str] | None


def respelled(value: Any, shape: type, param: str = "") -> Any:
    """Returns a copy, since a reply may echo the original. `param` is the value's place in the body."""
    layout = _layout(shape)
    return _respelled(value, layout, param) if layout else value


def _respelled(value: Any, layout: _Layout, param: str) -> Any:
    if type(value) is list:
        return [_respelled(item, layout, param) for item in value if item is not None]
    if type(value) is not dict:
        return value
    fields, unknown = {}, []
    for key, item in value.items():
        if item is None:
            continue
        name = key if key in layout.inner else layout.names.get(_folded(key))
        if name is None:
            fields[key] = item
            if layout.harmless is not None and item not in ("", [], {}) and _folded(key) not in layout.harmless:
                unknown.append(key)
        elif name == key or value.get(name) is None:
            inner = layout.inner[name]
            fields[name] = _respelled(item, inner, f"{param}.{name}".lstrip(".")) if inner else item
    if unknown:
        named = ", ".join(identifier(key) for key in unknown[:_NAMED_FIELDS])
        more = " and others" if unknown[_NAMED_FIELDS:] else ""
        # Without its index, so that a long list of messages gets one note.
        where = f" of {param.partition('[')[0]}" if param else ""
        note(f"Fields{where} that are not supported here were ignored: {named}{more}.")
    return fields


def _folded(key: str) -> str:
    return key[:_LONGEST_KEY].lower().replace("_", "").replace("-", "")


@cache
def _layout(shape: type) -> _Layout | None:
    return _layout_within(inspect.type_info(shape))


def _layout_within(info: inspect.Type) -> _Layout | None:
    if isinstance(info, inspect.UnionType):
        return next(filter(None, map(_layout_within, info.types)), None)
    if isinstance(info, inspect.ListType):
        return _layout_within(info.item_type)
    if not isinstance(info, inspect.StructType):
        return None
    rules = info.cls if issubclass(info.cls, Fields) else Fields
    inner = {field.name: _layout_within(field.type) for field in info.fields}
    names = {_folded(key): name for key, name in {**rules.SYNONYMS, **{name: name for name in inner}}.items()}
    return _Layout(inner, names, None if rules.HARMLESS is None else frozenset(map(_folded, rules.HARMLESS)))
