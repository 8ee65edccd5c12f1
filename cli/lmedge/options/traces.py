"""The commands under `lmedge traces`, and their options."""

from enum import StrEnum
from typing import Annotated

import typer

from lmedge.options.common import AsJson, Config, DataDir, load
from lmedge.options.exchange import traces_export, traces_import

traces_app = typer.Typer(help="List, show, import and export the traces of past requests.", no_args_is_help=True)


class Outcome(StrEnum):
    ok = "ok"
    refused = "refused"
    error = "error"
    cancelled = "cancelled"


@traces_app.command("list")
def traces_list(
    limit: Annotated[int, typer.Option("--limit", "-n", min=1, max=10**9, help="How many to show.")] = 20,
    model: Annotated[str | None, typer.Option(help="Only those that this tag answered.")] = None,
    node: Annotated[str | None, typer.Option(help="Only those on this node.")] = None,
    outcome: Annotated[Outcome | None, typer.Option(help="Only those that ended so.")] = None,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """List the latest traces."""
    from lmedge.commands.traces import list_traces

    list_traces(load(config, data_dir=data_dir), limit, model, node, outcome, as_json)


@traces_app.command("show")
def traces_show(
    trace_id: Annotated[str, typer.Argument(metavar="ID", help="A request's id, or its reply's.")],
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Show one trace: where the request went, and why."""
    from lmedge.commands.traces import show_trace

    show_trace(load(config, data_dir=data_dir), trace_id, as_json)


traces_app.command("import")(traces_import)
traces_app.command("export")(traces_export)
