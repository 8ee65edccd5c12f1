"""The options of `lmedge batch`."""

from pathlib import Path
from typing import Annotated

import typer

from lmedge.options.common import ApiKey, AsJson, Config, ServerPort, Url, load


def batch(
    path: Annotated[
        Path, typer.Argument(metavar="INPUT", help="Requests in OpenAI's batch format, or rows as CSV or JSON Lines.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Where the answers go.")],
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help="The model for every line. Default: each line's own, or auto.")
    ] = None,
    prompt: Annotated[
        str | None,
        typer.Option(
            "--prompt", "--template", metavar="TEXT", help="For rows: such as 'Sum up: {text}'. Default: {prompt}."
        ),
    ] = None,
    prompt_file: Annotated[Path | None, typer.Option(metavar="FILE", help="For rows: a file with the prompt.")] = None,
    system: Annotated[str | None, typer.Option(metavar="TEXT", help="For rows: a system prompt.")] = None,
    schema: Annotated[
        str | None, typer.Option(metavar="FILE", help="For rows: a JSON schema for the answers, or a file with one.")
    ] = None,
    max_tokens: Annotated[int | None, typer.Option(min=1, metavar="N", help="For rows: the longest answer.")] = None,
    temperature: Annotated[float | None, typer.Option(min=0, metavar="T", help="For rows: as in a request.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The input's code page, such as cp1252, if it is not Unicode.")
    ] = None,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Run the lines that have failed again.")] = False,
    restart: Annotated[bool, typer.Option("--restart", help="Discard this output's answers, and begin again.")] = False,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Run a file of requests or rows on spare capacity. The same command goes on where it stopped."""
    from lmedge.batching.choosing import RowOptions, job_for
    from lmedge.commands.batch import check_paths, run_batch
    from lmedge.running_server import RunningServer

    server = RunningServer(load(config, port=port), url, key)
    check_paths(path, output)
    job = job_for(
        path, encoding, model, RowOptions(prompt, prompt_file, system, schema, max_tokens, temperature), output
    )
    run_batch(server, path, job, output, restart, retry_failed, as_json)
