"""Reads `tool_choice` in any API's form and applies it, and notes the tools that no node can run."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert, ignore, word
from lmedge_proxy.api.bodies.notes import identifier, note
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.errors import invalid, shown, unsupported

_MODES = {"auto": "auto", "none": "none", "required": "required", "any": "required"}
_NAMING_TYPES = ("", "function", "custom", "tool")


class _Named(Fields):
    name: Name = ""


class _Choice(Fields):
    SYNONYMS: ClassVar[Mapping[str, str]] = {"tool_name": "name", "custom": "function"}
    STRICT: ClassVar[frozenset[str] | None] = frozenset()

    type: Name = ""
    name: Name = ""
    namespace: Name | None = None
    function: Name | _Named = ""
    allowed_tools: dict[str, Any] | None = None  # a chat's place for `mode` and `tools`
    mode: Name = "auto"
    tools: list[Any] | None = None
    disable_parallel_tool_use: bool = False

    @property
    def tool_name(self) -> str:
        name = self.name or (self.function if isinstance(self.function, str) else self.function.name)
        return name and flat_name(name, self.namespace)


class Chosen(NamedTuple):
    tools: tuple[Tool, ...]  # those that the model may call
    must_call: bool
    one_call: bool = False

    def applied_to(self, request: ChatRequest, parallel_tool_calls: bool | None) -> ChatRequest:
        parallel = parallel_tool_calls is not False and not self.one_call
        return replace(request, tools=self.tools, must_call_tool=self.must_call, parallel_tool_calls=parallel)


def flat_name(name: str, namespace: str | None) -> str:
    """A node knows no namespaces, so one becomes a prefix of its tools' names."""
    return f"{namespace.removesuffix('__')}__{name}" if namespace and namespace != name else name


def chosen_tools(tools: tuple[Tool, ...], given: object) -> Chosen:
    if not given:
        return Chosen(tools, False)
    choice = _as_choice(given, tools)
    mode, names = _mode_and_names(choice)
    if names is not None:
        tools = tuple(tool for tool in tools if tool.name in names)
    if mode == "required" and not tools:
        problem = f"names {shown(min(names))}, which is not among the" if names else "requires a call, but there are no"
        raise invalid("tool_choice", f"{problem} tools that a node can run")
    return Chosen(() if mode == "none" else tools, mode == "required", choice.disable_parallel_tool_use)


def drop_tool(name: str, reason: str = "no node can run a hosted or built-in tool") -> None:
    note(f"The tool {identifier(name)} was dropped, because {reason}.")


def _as_choice(given: object, tools: tuple[Tool, ...]) -> _Choice:
    if isinstance(given, dict):
        return convert(given, _Choice, "tool_choice")
    if word(given) in _MODES:
        return _Choice(type=word(given))
    if named := next((tool.name for tool in tools if tool.name == given), None):
        return _Choice(name=named)
    ignore(invalid("tool_choice", 'must be "none", "auto", "required" or a function'))
    return _Choice()


def _mode_and_names(choice: _Choice) -> tuple[str, set[str] | None]:
    if (kind := word(choice.type)) in _MODES:
        return _MODES[kind], None
    if kind == "allowed_tools":
        allowed = convert(choice.allowed_tools, _Choice, "tool_choice") if choice.allowed_tools else choice
        allowance().count("tool_choice", len(listed := allowed.tools or ()), "tools", "tools")
        names = {convert(each, _Choice, "tool_choice").tool_name for each in listed if isinstance(each, dict)}
        return _MODES.get(word(allowed.mode), "auto"), names - {""}
    if kind not in _NAMING_TYPES:
        message = f"tool_choice requires the tool {shown(kind)}, but no node can run a hosted or built-in tool."
        raise unsupported("tool_choice", message)
    if choice.tool_name:
        return "required", {choice.tool_name}
    return "required" if kind else "auto", None
