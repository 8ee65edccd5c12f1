"""The options of `lmedge drain`, `resume`, `pull` and `usage`."""

from typing import Annotated

import typer

from lmedge.options.common import ApiKey, AsJson, Config, DataDir, ServerPort, Url, load, server_or_folder

NodeName = Annotated[str, typer.Argument(metavar="NAME", help="The node, as `lmedge status` names it.")]
_WHEN = "a date or date-time (UTC unless it has an offset), Unix seconds, or an age such as 24h or 7d"


def drain(
    name: NodeName,
    wait: Annotated[bool, typer.Option("--wait", help="Return only once its running answers have finished.")] = False,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Take a node out of use. Its running answers finish, and new requests go elsewhere."""
    from lmedge.commands.drain import run_drain
    from lmedge.running_server import RunningServer

    run_drain(RunningServer(load(config, port=port), url, key), name, wait, as_json)


def resume(
    name: NodeName,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Put a drained node back in use."""
    from lmedge.commands.drain import run_resume
    from lmedge.running_server import RunningServer

    run_resume(RunningServer(load(config, port=port), url, key), name, as_json)


def pull(
    tag: Annotated[str, typer.Argument(metavar="TAG", help="The model, as `ollama pull` takes it.")],
    nodes: Annotated[
        list[str] | None,
        typer.Option("--node", metavar="NAME", help="Pull here. Repeat for more. Default: every node where it fits."),
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Let the nodes use a registry without TLS.")] = False,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Have the Ollama nodes download a model. Exits with 1 if one fails, or if none gets it."""
    from lmedge.commands.pull import run_pull
    from lmedge.running_server import RunningServer

    run_pull(RunningServer(load(config, port=port), url, key), tag, nodes or [], insecure, as_json)


def usage(
    by: Annotated[
        str, typer.Option(metavar="GROUP", help="key (the default), user, model or node.", show_default=False)
    ] = "key",
    since: Annotated[str | None, typer.Option(metavar="WHEN", help=f"From then on: {_WHEN}.")] = None,
    until: Annotated[str | None, typer.Option(metavar="WHEN", help="Before then.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: AsJson = False,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    data_dir: DataDir = None,
    config: Config = None,
) -> None:
    """Show who used what: requests, errors, tokens and time. Asks the running LMEdge, or else reads the data folder."""
    if as_csv and as_json:
        raise typer.BadParameter("give either --csv or --json, not both")
    from lmedge.commands.usage import read_query, run_usage

    query, settings = read_query(by, since, until), load(config, port=port, data_dir=data_dir)
    run_usage(server_or_folder(settings, url, port, key, data_dir), settings, query, as_csv, as_json)
