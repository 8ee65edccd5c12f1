"""The options of `lmedge keys`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lmedge.options.common import ApiKey, AsJson, Config, DataDir, ServerPort, Url, load, server_or_folder

if TYPE_CHECKING:
    from lmedge.key_stores import KeyStore

keys_app = typer.Typer(
    help="Add, list and revoke API keys.\n\nThese ask the running LMEdge. With --data-dir, or if none runs, they "
    "change the data folder, which a server follows within a second.",
    no_args_is_help=True,
)

KeyName = Annotated[str, typer.Argument(metavar="NAME", help="Whose key it is. Traces and usage have this name.")]


@keys_app.command()
def add(
    name: KeyName,
    admin: Annotated[bool, typer.Option("--admin", help="Let it see everything and manage the cluster.")] = False,
    requests_per_minute: Annotated[float | None, typer.Option(metavar="N", help="Limit its rate.")] = None,
    concurrency: Annotated[int | None, typer.Option(metavar="N", help="Limit its requests under way.")] = None,
    models: Annotated[
        list[str] | None, typer.Option("--model", metavar="PATTERN", help="Limit it to these models. Repeat for more.")
    ] = None,
    theta: Annotated[float | None, typer.Option(help="Its accuracy tolerance, unless a request gives one.")] = None,
    priority: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="With background, all its requests give way to chats.")
    ] = None,
    deadline_s: Annotated[float | None, typer.Option(help="Its deadline, unless a request gives one.")] = None,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Make a key, and show it once.

    From the first key on, every client needs one. So that the commands still work, the first `keys add` also makes the
    admin key `lmedge-commands`, and saves it in command_keys.json in your configuration folder, such as
    ~/.config/lmedge. That key is sent only to the URL that issued it, or between servers on this machine. A first key
    made on the page or through the route must be an admin's: give it to the commands as LMEDGE_KEY.
    """
    from lmedge.commands.keys import read_wanted, run_add

    limits = {"requests_per_minute": requests_per_minute, "concurrency": concurrency, "models": models or ["*"]}
    preferences = {"theta": theta, "priority": priority, "deadline_s": deadline_s}
    wanted = read_wanted({"name": name, "admin": admin, **limits, **preferences})
    run_add(_store(url, port, key, data_dir, config), wanted, as_json)


@keys_app.command("list")
def list_keys(
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """List the keys, those in the settings too. No secret is shown."""
    from lmedge.commands.keys import run_list

    run_list(_store(url, port, key, data_dir, config), as_json)


@keys_app.command()
def revoke(
    name: KeyName,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """End a key that `keys add` made.

    Its answers that are under way finish. A key in the settings can only be removed there. The last admin key cannot be
    revoked before the others.
    """
    from lmedge.commands.keys import run_revoke

    run_revoke(_store(url, port, key, data_dir, config), name, as_json)


def _store(
    url: str | None, port: int | None, key: str | None, data_dir: Path | None, config: Path | None
) -> "KeyStore":
    from lmedge.key_stores import InFolder, OnServer

    settings = load(config, port=port, data_dir=data_dir)
    server = server_or_folder(settings, url, port, key, data_dir)
    return OnServer(server) if server else InFolder(settings)
