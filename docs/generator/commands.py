"""The page of commands, from their `--help`."""

import inspect
from collections.abc import Iterator
from typing import Any

import typer
from tables import table

from lmedge.main import app


def commands_page() -> Iterator[str]:
    root: Any = typer.main.get_command(app)
    commands = dict(_below(root, "lmedge"))
    yield "# Commands"
    yield from _paragraphs(root.help)
    summaries = ((name, next(_paragraphs(each.help)).replace("\n", " ")) for name, each in commands.items())
    yield table(("Command", "Does"), ((f"[`{name}`](#{name.replace(' ', '-')})", does) for name, does in summaries))
    for name, command in commands.items():
        yield f"## {name}"
        yield from _paragraphs(command.help)
        if command.params:
            yield table(("Takes", "Meaning"), map(_row, command.params))


def _below(group: Any, name: str) -> Iterator[tuple[str, Any]]:
    for word, command in getattr(group, "commands", {}).items():
        yield f"{name} {word}", command
        yield from _below(command, f"{name} {word}")


def _paragraphs(text: str) -> Iterator[str]:
    """A paragraph that begins with a backspace is one that the terminal shows as it is written."""
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        yield f"```{paragraph[1:]}\n```" if paragraph.startswith("\b") else paragraph


def _row(parameter: Any) -> tuple[str, str]:
    """Typer's own line for a parameter differs between its versions, which would make the page stale."""
    names = [name for name in (*parameter.opts, *parameter.secondary_opts) if name.startswith("-")]
    value = "" if getattr(parameter, "is_flag", False) else parameter.metavar or parameter.name.upper()
    notes = [parameter.help, "Required." * parameter.required]
    if parameter.envvar:
        notes.append(f"Also `{parameter.envvar}`.")
    if parameter.default not in (None, False) and parameter.show_default:
        notes.append(f"Default: {parameter.default}.")
    return f"`{' '.join(filter(None, (', '.join(names), value)))}`", " ".join(filter(None, notes))
