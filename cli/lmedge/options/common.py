"""The options that several commands share, and the settings that they lead to."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lmedge_config.schema import Settings

if TYPE_CHECKING:
    from lmedge.running_server import RunningServer

Nodes = Annotated[
    list[str] | None,
    typer.Option(
        "--node",
        metavar="URL",
        help="Ollama, or any OpenAI-compatible server. Repeat for more. Default: OLLAMA_HOST, else localhost.",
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
ServerPort = Annotated[int | None, typer.Option(help="The running LMEdge's port. Default: the settings', else 11500.")]
DataDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Holds the registry. Default: the platform's, such as ~/.local/share/lmedge."),
]
Redis = Annotated[str | None, typer.Option(metavar="URL", help="Share the queue with other replicas in this Redis.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Processes that serve the port. More than 1 needs --redis. Default: 1.")
]
Policy = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="lmedge (the default), paper, bilp, random, load-aware or least-connections."),
]
LogFormat = Annotated[str | None, typer.Option(metavar="FORM", help="text (the default) or json.")]
AllowNoKeys = Annotated[
    bool | None, typer.Option("--allow-no-keys", help="Listen beyond loopback although no API key is set.")
]
AutoProfile = Annotated[
    bool | None, typer.Option("--auto-profile", help="Quiz each tag that has no profile, while the cluster is idle.")
]
Url = Annotated[
    str | None, typer.Option(envvar="LMEDGE_URL", help="The running LMEdge. Default: where the settings serve.")
]
ApiKey = Annotated[
    str | None,
    typer.Option(
        envvar="LMEDGE_KEY", help="Its API key. Default: the settings' admin key, or the one that `keys add` saved."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def load(config: Path | None, nodes: list[str] | None = None, **flags: object) -> Settings:
    """Only the commands that reach the nodes themselves pass `nodes`."""
    from lmedge_config.loading import load_settings

    settings = load_settings(config, nodes or (), flags, serving=nodes is not None)
    if settings.routing.like:
        from lmedge_predictors.catalogue.likes import check_likes

        check_likes(settings.routing.like)
    return settings


def folder_flags(data_dir: Path | None, config: Path | None) -> str:
    """What to put at the end of a suggested command, so that it works on the same data folder as this one."""
    given = {"--data-dir": data_dir, "--config": config}
    return "".join(f" {flag} {shlex.quote(str(path))}" for flag, path in given.items() if path)


def server_or_folder(
    settings: Settings, url: str | None, port: int | None, key: str | None, data_dir: Path | None
) -> "RunningServer | None":
    """For a command that works on either. None is the data folder: if that was named, or no server is running."""
    from lmedge.running_server import RunningServer

    if data_dir:
        return None
    server = RunningServer(settings, url, key)
    if url or port or server.is_listening():
        return server
    print(f"No LMEdge answers at {server.url}, so this is for a server that uses {settings.data_dir}.", file=sys.stderr)
    return None
