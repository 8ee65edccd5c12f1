"""The options of `lmedge profile`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from lmedge.options.common import ApiKey, Config, ServerPort, Url, load

_PART = re.compile(r"(\d+(?:\.\d+)?|\.\d+) ?(?:(h)(?:ours?|rs?)?|(m)(?:inutes?|ins?)?|s(?:econds?|ecs?)?) ?")


def read_duration_s(typed: str) -> float:
    text = typed.strip().lower()
    text += "s" if re.fullmatch(r"[\d.]+", text) else ""
    total_s = sum(float(number) * (3_600 if h else 60 if m else 1) for number, h, m in _PART.findall(text))
    if _PART.sub("", text) or not 0 < total_s < 1e9:
        raise typer.BadParameter(f"{typed!r} is not a length of time, such as 90, 10m or 1h30m.")
    return total_s


def profile(
    budget_s: Annotated[
        float | None,
        typer.Option(
            "--budget", metavar="TIME", parser=read_duration_s, help="Stop after this long, such as 90, 10m or 1h."
        ),
    ] = None,
    prompts: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Questions in JSONL or CSV, a benchmark's file, or a folder. Repeat for more. Default: built-in ones.",
        ),
    ] = None,
    questions: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=100_000,
            help="Questions for each tag; 0 runs only the timing probes. Default: 72 built-in, or all of --prompts.",
        ),
    ] = None,
    models: Annotated[
        list[str] | None,
        typer.Option("--model", metavar="TAG", help="Only this tag, model or pattern. Repeat for more."),
    ] = None,
    nodes: Annotated[
        list[str] | None, typer.Option("--node", metavar="NAME", help="Only this node or pattern. Repeat for more.")
    ] = None,
    allow_code: Annotated[
        bool, typer.Option("--allow-code", help="Run the code that models write, here, as you. There is no sandbox.")
    ] = False,
    embedder: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="For free answers: auto or a tag (on the cluster), local or local:MODEL (downloads it), or none.",
        ),
    ] = "auto",
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of files that are not Unicode, such as cp1252.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Another seed gives other built-in questions.")] = 0,
    restart: Annotated[
        bool, typer.Option("--restart", help="Forget the progress of these tags and nodes. Their traces stay.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the questions and answers, and ask nothing.")
    ] = False,
    url: Url = None,
    port: ServerPort = None,
    key: ApiKey = None,
    config: Config = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where progress is kept. Traces go to the server's own folder.")
    ] = None,
) -> None:
    """Measure each tag's accuracy and each node's speed. Needs a running LMEdge."""
    settings = load(config, port=port, data_dir=data_dir)
    from lmedge.commands.profile import Wishes, list_questions, run_profile
    from lmedge.running_server import RunningServer

    wishes = Wishes(
        budget_s=budget_s,
        files=prompts or [],
        encoding=encoding,
        count=questions,
        seed=seed,
        models=models or [],
        nodes=nodes or [],
        allow_code=allow_code,
        embedder=embedder,
        restart=restart,
    )
    if dry_run:
        list_questions(wishes)
    else:
        run_profile(RunningServer(settings, url, key), settings, wishes)
