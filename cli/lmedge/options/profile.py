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
    """Measure each tag's accuracy and each node's speed. Needs a running LMEdge.

    Each node first runs timing probes for a load, a decode and a prefill. Each tag then gets the same questions, on its
    fastest holders. Tags advance together in rounds, so a stopped run is still fair, and the slowest tag sets the pace.
    Live traffic waits for one answer at most, though it may then find its model unloaded. A failure is never counted as
    a wrong answer. The same command goes on where the last one ended. It exits with 1 if some work could not be done.

    The built-in questions are generated from the seed, in English, and graded by rule. They test following
    instructions, extraction, tool calls, summaries, maths, logic, code tracing and word games, but not knowledge or
    style. Each topic has four levels, and goes up if every tag was right, or down if every tag was wrong.

    An answer may take 128 to 1,536 tokens, or 3,072 from a tag that thinks. A thought that is cut off gets one more try
    with 7,168, and then no label. Accuracy counts only the questions for which every tag has a grade, which flatters a
    tag that is often cut off.

    A question file has the columns `prompt`, `answer` and, optionally, `grader`. In JSON, `answer` may be a list.
    Grading is surest if the prompt asks for a last line such as "Answer: ...". Bad rows are reported and skipped.
    Without `grader`, the first that fits the answer is used:

    \b
    choice      The letter of an option. The reply must pick that option alone.
    number      A number. It may be rounded to two decimals or more, and 25% equals 0.25.
    code        Python with assert lines, which must pass after the reply's code.
    text        Up to four words, which the reply's answer must hold, or a Python value, which must be equal.
    similarity  Anything longer. The cosine of the two embeddings must be above 0.7.

    The published files of GSM8K, MMLU, CommonsenseQA, TruthfulQA and HumanEval are recognised, and so are their JSON
    Lines from Hugging Face. LMEdge does not download them, and does not read Parquet.

    `similarity` is the least reliable grader, since a claim and its denial are close in an embedding. So where a file
    lists `incorrect_answers`, a reply must also be closer to a right answer than to any wrong one. The embedder `auto`
    is the smallest on the cluster, whose node must be in reach of this machine. `local` is all-MiniLM-L6-v2, and needs
    LMEdge's `embeddings` extra. With no embedder, these questions are skipped.

    Without --allow-code, code questions are skipped. With it, the code runs here with 10 s, 1 GiB of memory (not
    enforced on macOS) and files of 1 MiB. This is not a sandbox: the code can read and delete your files, and use the
    network. Run the command in a container unless you trust both the models and the file. Windows is not supported.
    """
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
