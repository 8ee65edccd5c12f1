"""The options of `lmedge traces import` and `lmedge traces export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from lmedge.options.common import Config, DataDir, folder_flags, load


class Format(StrEnum):
    jsonl = "jsonl"
    csv = "csv"


def traces_import(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="JSON Lines, JSON or CSV, gzipped or not.")],
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of a file that is not Unicode, such as cp1252.")
    ] = None,
    store_text: Annotated[bool, typer.Option("--store-text", help="Keep the prompts' text in the registry.")] = False,
    data_dir: DataDir = None,
    config: Config = None,
) -> None:
    """Add traces from files. A row needs a prompt and a model.

    A file is JSON Lines, a JSON array, or CSV with commas, semicolons, tabs or bars. Its content tells which. Save a
    workbook as CSV first. UTF-8, UTF-16 and UTF-32 are recognised, but a code page is never guessed. A title above the
    header, blank rows, and a Markdown fence around a file of under 64 kB are skipped.

    These columns are read, whatever their case, and any others are listed. An empty cell, NA, null or - is unknown.

    \b
    prompt, model         Required. `quant` or `quantization` joins the model's name.
    correct, thinks       1 or 0, true or false, yes or no
    node                  Its name in the settings
    prompt_tokens         Or prompt_eval_count
    response_tokens       Or eval_count, or else response_bytes or response_chars at 3.6 bytes a token
    load_s, prefill_s, decode_s, node_total_s
                          Or Ollama's load_duration, prompt_eval_duration, eval_duration, total_duration in ns
    time_s                Time on the node. Default: node_total_s, or the three parts, or total_s less the wait.
    wait_s, first_token_s, total_s
                          Seconds from arrival
    compute_cores         Or cpu_s, which is divided by the time on the node
    memory_bytes          Or rss_bytes, or ps_size. gpu_bytes is the part on a GPU.
    window                Or num_ctx
    finish_reason         Or done_reason
    outcome               ok, unless it is refused, error or cancelled
    created               Or created_at. ISO 8601 (local time if it has no zone), or Unix seconds or milliseconds.
    id                    LMEdge's own ids are kept. Any other goes into the trace's notes.

    Bad rows are reported by line, the first 20 of each file. The rest is imported, and the exit status is 1, as it is
    for a file with no rows. A negative or infinite number is bad, and so is one that reads two ways: 1,500 tokens,
    01/02/2025, or 1.234 seconds in a file with decimal commas. A JSON array is not read past a syntax error.

    Importing again adds only new rows. A row is known by its cells, and by how often it has come before in its file, so
    add a column such as `run` to keep identical rows from two files. A trace that is already in the registry takes only
    a new label. Imported traces count towards the registry's limits, and the command warns if some would be deleted. It
    also prints the `forget` command that takes the labels back.
    """
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.exchange import import_files

    import_files(settings, files, encoding, store_text, folder_flags(data_dir, config))


def traces_export(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="Where to write. Default: standard output.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same as FILE.")] = None,
    file_format: Annotated[
        Format | None, typer.Option("--format", case_sensitive=False, help="Default: by the extension, else jsonl.")
    ] = None,
    data_dir: DataDir = None,
    config: Config = None,
) -> None:
    """Write every trace as JSON Lines or CSV.

    A name that ends in .gz is compressed. An existing file is replaced only by a whole one, and a new one is readable
    only by its owner. The columns are those of `traces import`, and `answer`, `kind`, `source`, `error`,
    `predicted_time_s`, `predicted_accuracy` and `predicted_response_tokens`. The column `lmedge_detail` has the whole
    trace as JSON, stored text included. Importing an export gives equal traces, with their text if you add
    --store-text.

    To label answers in a spreadsheet, fill in `correct`, keep `lmedge_detail`, and import the file. An edited cell wins
    over `lmedge_detail`. A label left as it was keeps its run, and does not undo later feedback. Excel cuts a cell at
    32,767 characters, which makes that row bad, and may turn a prompt such as 1/2 into a date.

    CSV starts with a byte-order mark, so read it as utf-8-sig in Python. Text that a spreadsheet would run as a formula
    gets an apostrophe in front, which import takes off in rows that have `lmedge_detail`.
    """
    if file and output:
        raise typer.BadParameter("give either FILE or --output, not both")
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.exchange import export_traces

    path = file or output
    export_traces(settings, None if path == Path("-") else path, file_format)
