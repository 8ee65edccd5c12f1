"""Applies a request's `tool_choice`, and drops the tools that no node can run, whatever dialect they came in."""

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.decoding import ignore, word
from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.errors import RequestError, invalid, shown, unsupported

_MODES = {"": "auto", "auto": "auto", "none": "none", "required": "required", "any": "required"}


def is_mode(given: str) -> bool:
    return bool(given) and word(given) in _MODES


def chosen_tools(
    tools: tuple[Tool, ...], mode: str | None, names: set[str] | None = None
) -> tuple[tuple[Tool, ...], bool]:
    """The tools that the model may call, and whether it must. `names` narrows them."""
    if (known_mode := _MODES.get(word(mode))) is None:
        ignore(invalid("tool_choice", 'must be "none", "auto", "required" or a function'))
    must_call = known_mode == "required"
    if names is not None:
        tools = tuple(tool for tool in tools if tool.name in names)
        if must_call and names and not tools:
            raise invalid("tool_choice", f"names {shown(min(names))}, which is not among the tools that a node can run")
    if must_call and not tools:
        raise invalid("tool_choice", "requires a call, but there are no tools that a node can run")
    return () if known_mode == "none" else tools, must_call


def drop_tool(name: str, reason: str = "no node can run a hosted or built-in tool") -> None:
    note(f"The tool {shown(name)} was dropped, because {reason}.")


def cannot_require(kind: str) -> RequestError:
    message = f"tool_choice requires the tool {shown(kind)}, but no node can run a hosted or built-in tool."
    return unsupported("tool_choice", message)
