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
    """Run a file of requests or rows on spare capacity.

    Every line is checked before any runs. Mistakes are reported by line, with exit status 2. The status is 1 if a line
    failed.

    In OpenAI's format, each line has `custom_id`, `method`, `url` and `body`, for chat completions, Responses,
    completions or embeddings. A line of output has `custom_id`, `response` (`status_code`, `request_id`, `body`) and
    `error` (`code` and `message`, or null). Lines come in the order in which they end.

    Rows are CSV, JSON Lines or JSON, read as by `traces import`. A prompt names a column as {text} or {{text}}, and
    other braces are text. The output has the same rows in the same order, with `answer`, `tag` and `error` added. A
    name that is taken gets `lmedge_` before it. The output is CSV if it is named .csv or .tsv, JSON Lines if .jsonl,
    .ndjson or .json, and otherwise like the input. With --schema, an answer that is not JSON has failed. In CSV, a cell
    that a spreadsheet would run as a formula gets an apostrophe before it.

    The same command goes on where it stopped. It waits for a server that is away or busy, and gives a line three tries
    if its node fails. It stops if the input or the options have changed, or if the output was edited, which it never
    overwrites. Lines that a shortened or deleted output has lost run again.

    --json prints `lines`, `answered`, `failed`, `ran` (in this run), `time_s`, `data` (by `model` and `node`) and the
    commonest `errors`.
    """
    from lmedge.batching.choosing import RowOptions, job_for
    from lmedge.commands.batch import check_paths, run_batch
    from lmedge.running_server import RunningServer

    server = RunningServer(load(config, port=port), url, key)
    check_paths(path, output)
    job = job_for(
        path, encoding, model, RowOptions(prompt, prompt_file, system, schema, max_tokens, temperature), output
    )
    run_batch(server, path, job, output, restart, retry_failed, as_json)
