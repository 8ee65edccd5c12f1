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
    """Take a node out of use. Its running answers finish.

    The node gets nothing new, not even a pinned request or a probe, but it can still be pulled to. A request that only
    it could take gets 503 `no_node`. So does one that was already waiting, and so does the rest of a batch of
    embeddings. Its tags stay in the model list while it is up.
    """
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
    """Have the Ollama nodes download a model.

    The nodes download side by side, and other kinds of server are skipped. So is a node whose `memory_gb`, or a load
    that has lately failed there, shows that the file is too large. With neither, it is taken to fit. A download that
    stands still for 5 minutes fails. Ctrl-C ends them all, and the next pull goes on from there.

    It exits with 1 if a node is down or fails, or if none gets the model. Another replica sees the model a moment after
    the command ends. --json prints the last line of POST /lmedge/v1/pull, without `error`.
    """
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
    """Show who used what: requests, errors, tokens and time.

    It asks the running LMEdge, or else reads the data folder. An ordinary key sees only its own use. A request counts
    at its arrival, and as one however many choices or pieces it has. A client that left is no error, but nodes count no
    tokens for an answer that was cut off. `node_s` is the time on a node in the last attempt, and `wait_s` that in the
    queue. Imports, loads and probes are left out.

    Totals outlast the pruning of traces. The latest 200,000 requests keep their own times, and older ones are summed by
    the hour. Each replica counts all that it has heard of, so one that was away for long lacks some.
    """
    if as_csv and as_json:
        raise typer.BadParameter("give either --csv or --json, not both")
    from lmedge.commands.usage import read_query, run_usage

    query, settings = read_query(by, since, until), load(config, port=port, data_dir=data_dir)
    run_usage(server_or_folder(settings, url, port, key, data_dir), settings, query, as_csv, as_json)
