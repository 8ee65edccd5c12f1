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
    """Add traces from files. A row needs a prompt and a model. Exits with 1 if any row is bad."""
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
    """Write every trace as JSON Lines or CSV."""
    if file and output:
        raise typer.BadParameter("give either FILE or --output, not both")
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.exchange import export_traces

    path = file or output
    export_traces(settings, None if path == Path("-") else path, file_format)
