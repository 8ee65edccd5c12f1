"""Applies a request's `tool_choice`, whatever dialect it was read from."""

from lmedge_predictors.request import Tool
from lmedge_proxy.errors import invalid, shown


def chosen_tools(
    tools: tuple[Tool, ...], mode: str | None, names: set[str] | None = None
) -> tuple[tuple[Tool, ...], bool]:
    """The tools that the model may call, and whether it must. `names` narrows them."""
    if names is not None:
        if unknown := names - {tool.name for tool in tools}:
            raise invalid("tool_choice", f"names {shown(min(unknown))}, which is not among the tools")
        tools = tuple(tool for tool in tools if tool.name in names)
    if mode not in (None, "none", "auto", "required"):
        raise invalid("tool_choice", 'must be "none", "auto", "required" or a function')
    if mode == "required" and not tools:
        raise invalid("tool_choice", "requires a call, but no tools were given")
    return () if mode == "none" else tools, mode == "required"
