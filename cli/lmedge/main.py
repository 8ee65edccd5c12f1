"""The commands and their options."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from lmedge.failure import CommandError, InputError
from lmedge.options.batch import batch
from lmedge.options.common import (
    AllowNoKeys,
    ApiKey,
    AsJson,
    AutoProfile,
    Config,
    DataDir,
    Host,
    LogFormat,
    Nodes,
    Policy,
    Port,
    Redis,
    ServerPort,
    Slots,
    Url,
    Workers,
    load,
)
from lmedge.options.forget import forget
from lmedge.options.keys import keys_app
from lmedge.options.maintenance import drain, pull, resume, usage
from lmedge.options.profile import profile
from lmedge.options.report import report
from lmedge.options.simulate import simulate
from lmedge.options.traces import traces_app
from lmedge.server.runtime import economize
from lmedge_config.schema import SettingsError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    # Loading Rich for the help would double the time that it takes.
    rich_markup_mode=None,
    context_settings={"max_content_width": 120},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lmedge {version('lmedge')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """One OpenAI-compatible endpoint for Ollama and other model servers on unequal machines.

    Start with `lmedge serve --node HOST`, or with `lmedge demo` if you have no model server yet.

    A command that asks a running LMEdge finds it from the settings, and uses their first admin key, or the one that
    `keys add` saved. That key is not sent to a server named with --url. A command that works on the data folder may do
    so while a server is using it.

    The exit status is 0 when the work is done, 1 if it failed in whole or in part, and 2 for a mistake in the command
    line, the settings, a scenario or a batch's input. Ctrl-C gives 130, except for a server, which gives 0.
    """


@app.command()
def serve(
    nodes: Nodes = None,
    slots: Slots = None,
    config: Config = None,
    host: Host = None,
    port: Port = None,
    data_dir: DataDir = None,
    redis: Redis = None,
    workers: Workers = None,
    policy: Policy = None,
    allow_no_keys: AllowNoKeys = None,
    log_format: LogFormat = None,
    auto_profile: AutoProfile = None,
) -> None:
    """Route requests across the nodes.

    Clients use the base URL that it prints, and /ui/ shows each decision. Ctrl-C lets running answers finish, and a
    second one ends them.
    """
    from lmedge.server.settings_source import SettingsSource

    loader = partial(
        load,
        config,
        nodes or [],
        slots=slots,
        host=host,
        port=port,
        data_dir=data_dir,
        redis=redis,
        workers=workers,
        policy=policy,
        log_format=log_format,
        allow_no_keys=allow_no_keys,
        auto_profile=auto_profile,
    )
    source = SettingsSource(config, loader)
    if source.first.workers > 1:
        from lmedge.workers.supervisor import supervise

        supervise(source)
    else:
        from lmedge.commands.serve import run_server

        run_server(source)


@app.command()
def demo(
    host: Host = None,
    port: Port = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the traces here. Default: a temporary folder.")
    ] = None,
    redis: Redis = None,
    speed: Annotated[float, typer.Option(min=0.01, help="How many times faster than life the nodes run.")] = 5.0,
    traffic: Annotated[bool, typer.Option(help="Send made-up requests, so that there is something to see.")] = True,
    allow_no_keys: AllowNoKeys = None,
) -> None:
    """Serve a small simulated cluster. Needs no Ollama.

    It reads no settings file, and no variable but LMEDGE_ALLOW_NO_KEYS. To use `traces` or `train` on it, give them the
    folder that it prints as --data-dir.
    """
    from lmedge.commands.demo import run_demo

    run_demo(speed, traffic, host=host, port=port, data_dir=data_dir, redis=redis, allow_no_keys=allow_no_keys)


@app.command()
def check(
    nodes: Nodes = None,
    slots: Slots = None,
    config: Config = None,
    host: Host = None,
    port: Port = None,
    data_dir: DataDir = None,
    redis: Redis = None,
    workers: Workers = None,
    policy: Policy = None,
    allow_no_keys: AllowNoKeys = None,
    log_format: LogFormat = None,
    auto_profile: AutoProfile = None,
) -> None:
    """Validate the settings and try each node.

    It also tries monitoring, Redis and the data folder. It takes the options of `serve`, and exits with 1 if a try
    fails.
    """
    settings = load(
        config,
        nodes or [],
        slots=slots,
        host=host,
        port=port,
        data_dir=data_dir,
        redis=redis,
        workers=workers,
        policy=policy,
        log_format=log_format,
        allow_no_keys=allow_no_keys,
        auto_profile=auto_profile,
    )
    from lmedge.commands.check import run_check

    run_check(settings, config)


@app.command()
def status(
    url: Url = None, port: ServerPort = None, key: ApiKey = None, config: Config = None, as_json: AsJson = False
) -> None:
    """Show the nodes and the queue of a running LMEdge.

    --json prints the reply of GET /lmedge/v1/status.
    """
    from lmedge.commands.status import run_status
    from lmedge.running_server import RunningServer

    run_status(RunningServer(load(config, port=port), url, key), as_json)


@app.command()
def models(
    url: Url = None, port: ServerPort = None, key: ApiKey = None, config: Config = None, as_json: AsJson = False
) -> None:
    """Show each tag's ratings, and where `auto` sends each kind.

    It also shows which known model each tag was recognised as. --json prints the reply of GET /lmedge/v1/models.
    """
    from lmedge.commands.models import run_models
    from lmedge.running_server import RunningServer

    run_models(RunningServer(load(config, port=port), url, key), as_json)


@app.command()
def explain(
    prompt: Annotated[str, typer.Argument(help="The prompt, or - to read it from standard input.")],
    model: Annotated[str, typer.Option(help="As in a request.")] = "auto",
    theta: Annotated[float | None, typer.Option(min=0, max=1, help="The accuracy tolerance, from 0 to 1.")] = None,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Show where a running LMEdge would send a prompt, and why.

    Nothing is run. --json prints the reply of POST /lmedge/v1/explain.
    """
    from lmedge.commands.explain import run_explain
    from lmedge.running_server import RunningServer

    run_explain(RunningServer(load(config, port=port), url, key), prompt, model, theta, as_json)


@app.command()
def train(
    data_dir: DataDir = None,
    config: Config = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where the HTML report goes. Default: beside the models.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit boosted trees for the five predictors from the registry.

    A running server picks them up within a second or two. A predictor needs 100 rows of 50 prompts, and 20 rows for a
    tag. The command prints each predictor's measures beside a naive baseline, and which tags now get more or fewer of
    the stored prompts. Without the system's OpenMP library, it uses whichever of XGBoost and LightGBM still loads.

    --json prints a result for each `target` (time, accuracy, compute, memory, response_size), with its `rows`,
    `prompts`, `held_out_rows`, `library`, `measures` by method, `unit` (of `rmse`), `importances`, `reliability` and
    `decision` (too_few, adopted, kept_trees, kept_lower_layers or retired_trees).
    """
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.train import run_train

    run_train(Path(settings.data_dir), report, as_json, settings.routing)


for command in (batch, drain, resume, pull, usage):
    app.command()(command)
app.add_typer(keys_app, name="keys")
app.command()(forget)
app.command()(profile)
app.command()(report)
app.command()(simulate)
app.add_typer(traces_app, name="traces")


def main() -> None:
    economize()
    try:
        app(prog_name="lmedge")
    except (SettingsError, CommandError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError | InputError) else 1)
