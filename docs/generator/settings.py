"""The pages of settings and scenario keys, from the types, defaults and docstrings of their schemas."""

import ast
import inspect
import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import inspect as kinds
from tables import table

from lmedge_config.schema import Routing, Settings
from lmedge_config.values import expected
from lmedge_lab.simulation.loading import BUILT_IN, load_scenario
from lmedge_lab.simulation.schema import PRESETS, ScenarioFile

_RATES = ("decode_gb_s", "prefill_rate", "load_gb_s", "memory_gb", "max_resident")


def settings_page() -> Iterator[str]:
    yield "# Settings"
    yield from _section(Settings, "", ())


def scenarios_page() -> Iterator[str]:
    yield "# Scenarios"
    yield from _section(ScenarioFile, "", (Routing,))
    yield "## Built-in scenarios"
    scenarios = map(load_scenario, BUILT_IN)
    yield table(("Name", "Is", "Rates"), ((f"`{s.name}`", s.about, ", ".join(map(str, s.rates))) for s in scenarios))
    yield "## Device presets"
    rows = ((f"`{name}`", *(getattr(device, rate) for rate in _RATES)) for name, device in PRESETS.items())
    yield table(("Preset", *(f"`{rate}`" for rate in _RATES)), rows)
    yield "[Results](../how-it-works/results.md#the-simulator) says how near these are to published measurements."


def _section(struct: Any, prefix: str, elsewhere: tuple[type, ...]) -> Iterator[str]:
    """The struct's own keys, and then a section for each struct inside it, unless that is described elsewhere."""
    meanings, inner = _docstrings(struct), {}
    if struct.__doc__:
        yield inspect.cleandoc(struct.__doc__)
    for field in msgspec.structs.fields(struct):
        kind, key = kinds.type_info(field.type), prefix + field.encode_name
        if (nested := _struct_in(kind)) and nested not in elsewhere:
            inner[key] = nested
        if field.name in meanings or key not in inner:
            facts = "; ".join(filter(None, (_type(kind), _default(field))))
            yield f"- **`{key}`**{f' ({facts})' if facts else ''}\n" + textwrap.indent(meanings[field.name], "  ")
    for key, nested in inner.items():
        yield f"## {key}"
        yield from _section(nested, f"{key}.", elsewhere)


def _docstrings(struct: type) -> dict[str, str]:
    """Python keeps no docstring of an attribute, so these are read from the source."""
    [definition] = ast.parse(inspect.getsource(struct)).body
    found = {}
    for pair in itertools.pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = inspect.cleandoc(text)
    return found


def _parts(kind: kinds.Type) -> list[kinds.Type]:
    inner = (getattr(kind, name, None) for name in ("item_type", "value_type"))
    return [each for each in (*inner, *getattr(kind, "types", ())) if each and not isinstance(each, kinds.NoneType)]


def _struct_in(kind: kinds.Type) -> type | None:
    return kind.cls if isinstance(kind, kinds.StructType) else next(filter(None, map(_struct_in, _parts(kind))), None)


def _type(kind: kinds.Type) -> str:
    match kind:
        case kinds.UnionType():
            return _type(_parts(kind)[0])
        case kinds.VarTupleType():
            return ", each ".join(filter(None, ("a list", _type(kind.item_type))))
        case kinds.DictType():
            return "a mapping"
        case kinds.LiteralType():
            return " or ".join(f"`{value}`" for value in kind.values)
        case kinds.BoolType() | kinds.IntType() | kinds.FloatType():
            return expected(kind)
    return ""


def _default(field: msgspec.structs.FieldInfo) -> str:
    match field.default:
        case bool(value):
            return f"default {str(value).lower()}"
        case int(value) | float(value):
            return f"default {value:g}"
        case str(value) if value:
            return f"default `{value}`"
    return "required" if field.required else ""
