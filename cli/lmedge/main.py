"""The commands and their options."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from lmedge.failure import CommandError
from lmedge_config.schema import Settings, SettingsError

app = typer.Typer(
    help="One OpenAI-compatible endpoint for Ollama on unequal machines.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
traces_app = typer.Typer(help="Read the registry of past requests.", no_args_is_help=True)

Nodes = Annotated[
    list[str] | None,
    typer.Option(
        "--node", metavar="URL", help="An Ollama server. Repeat for more. Default: OLLAMA_HOST, else localhost."
    ),
]
Slots = Annotated[
    int | None, typer.Option(help="Generations at once on each node that does not set its own. Default: 1.")
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The settings file. Default: lmedge.yaml, if present.")
]
Host = Annotated[str | None, typer.Option(help="The address to listen on. Default: 127.0.0.1.")]
Port = Annotated[int | None, typer.Option(help="The port to listen on. Default: 11500.")]
DataDir = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder that holds the registry.")]
Redis = Annotated[str | None, typer.Option(metavar="URL", help="Keep the epoch buffer in this Redis.")]
Policy = Annotated[str | None, typer.Option(metavar="NAME", help="The routing policy. Default: lmedge.")]
Url = Annotated[
    str | None, typer.Option(envvar="LMEDGE_URL", help="The running LMEdge. Default: where the settings serve.")
]
ApiKey = Annotated[str | None, typer.Option(envvar="LMEDGE_KEY", help="Its API key. Default: the settings' admin key.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class Outcome(StrEnum):
    ok = "ok"
    refused = "refused"
    error = "error"
    cancelled = "cancelled"


def _settings(config: Path | None, nodes: list[str] | None = None, **flags: object) -> Settings:
    """Only the commands that reach the nodes themselves pass `nodes`."""
    from lmedge_config.loading import load_settings

    return load_settings(config, nodes or (), flags, serving=nodes is not None)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lmedge {version('lmedge')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def serve(
    nodes: Nodes = None,
    slots: Slots = None,
    config: Config = None,
    host: Host = None,
    port: Port = None,
    data_dir: DataDir = None,
    redis: Redis = None,
    policy: Policy = None,
) -> None:
    """Route chat requests across Ollama nodes."""
    settings = _settings(
        config, nodes or [], slots=slots, host=host, port=port, data_dir=data_dir, redis=redis, policy=policy
    )
    from lmedge.commands.serve import run_server

    run_server(settings)


@app.command()
def demo(
    host: Host = None,
    port: Port = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the traces here. Default: a temporary folder.")
    ] = None,
    redis: Redis = None,
    speed: Annotated[float, typer.Option(min=0.01, help="How many times faster than life the nodes run.")] = 5.0,
) -> None:
    """Serve a small simulated cluster. Needs no Ollama."""
    from lmedge.commands.demo import run_demo

    run_demo(speed, host=host, port=port, data_dir=data_dir, redis=redis)


@app.command()
def check(
    nodes: Nodes = None, slots: Slots = None, config: Config = None, data_dir: DataDir = None, redis: Redis = None
) -> None:
    """Validate the settings and try each node. Exits with 1 if anything fails."""
    settings = _settings(config, nodes or [], slots=slots, data_dir=data_dir, redis=redis)
    from lmedge.commands.check import run_check

    run_check(settings, config)


@app.command()
def status(
    url: Url = None, port: Port = None, key: ApiKey = None, config: Config = None, as_json: AsJson = False
) -> None:
    """Show the nodes and the queue of a running LMEdge."""
    from lmedge.commands.status import run_status
    from lmedge.running_server import RunningServer

    run_status(RunningServer(_settings(config, port=port), url, key), as_json)


@app.command()
def explain(
    prompt: Annotated[str, typer.Argument(help="The prompt, or - to read it from standard input.")],
    model: Annotated[str, typer.Option(help="As in a request.")] = "auto",
    theta: Annotated[float | None, typer.Option(help="The accuracy tolerance, from 0 to 1.")] = None,
    url: Url = None,
    port: Port = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Show where a running LMEdge would send a prompt, and why. Nothing is run."""
    from lmedge.commands.explain import run_explain
    from lmedge.running_server import RunningServer

    run_explain(RunningServer(_settings(config, port=port), url, key), prompt, model, theta, as_json)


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

    list_traces(_settings(config, data_dir=data_dir), limit, model, node, outcome, as_json)


@traces_app.command("show")
def traces_show(
    trace_id: Annotated[str, typer.Argument(metavar="ID", help="A request id or a completion id.")],
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Show one trace: where the request went, and why."""
    from lmedge.commands.traces import show_trace

    show_trace(_settings(config, data_dir=data_dir), trace_id, as_json)


app.add_typer(traces_app, name="traces")


def main() -> None:
    try:
        app(prog_name="lmedge")
    except (SettingsError, CommandError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
