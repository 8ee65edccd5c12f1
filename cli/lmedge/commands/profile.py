"""`lmedge profile`."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx
import typer
from rich import progress as bars

from lmedge.failure import CommandError
from lmedge.routing_changes import changes_of_route, say_changes
from lmedge.running_server import RunningServer
from lmedge.terminal import print_table, say
from lmedge_config.kinds import Kind
from lmedge_config.schema import Settings
from lmedge_config.tables import TableError
from lmedge_lab.graders.code import CAN_RUN_CODE
from lmedge_lab.graders.embedders import EmbedderError
from lmedge_lab.graders.grading import Graders
from lmedge_lab.profiler import summary
from lmedge_lab.profiler.client import ProxyError
from lmedge_lab.profiler.embedder_choice import choose_embedder
from lmedge_lab.profiler.examiner import Examiner
from lmedge_lab.profiler.http_client import HttpClient
from lmedge_lab.profiler.progress import Entry, Graded, Progress, ProgressError, Timed, open_progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.question_files import read_questions
from lmedge_lab.profiler.quiz import USUAL_QUESTIONS, AdaptiveQuiz, FixedQuiz, Quiz, preview
from lmedge_lab.profiler.run import Ending, Run
from lmedge_lab.profiler.schedule import Schedule
from lmedge_lab.profiler.scope import Scope, ScopeError, choose_scope
from lmedge_proxy.model_ratings import ModelRatings, Route
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from lmedge_proxy.status import Status

_PROBLEMS_SHOWN = 20
_INTERRUPTED = 130
_RESUME = "Run the same command again to go on."


@dataclass(frozen=True)
class Wishes:
    budget_s: float | None
    files: Sequence[Path]
    encoding: str | None
    count: int | None
    seed: int
    models: Sequence[str]
    nodes: Sequence[str]
    allow_code: bool
    embedder: str
    restart: bool

    @property
    def built_in_count(self) -> int:
        return USUAL_QUESTIONS if self.count is None else self.count


def list_questions(wishes: Wishes) -> None:
    if wishes.files:
        questions = _read(wishes, problems_shown=None)[: wishes.count]
    else:
        questions = preview(wishes.built_in_count, wishes.seed)
        say("These are at the starting level. A run makes each topic harder or easier as the answers come in.")
    rows = [(q.key.grader, _excerpt(" | ".join(q.key.right), 30), _excerpt(q.prompt, 70)) for q in questions]
    print_table(("grader", "answer", "prompt"), rows)
    say(f"Questions: {len(questions)}")


def run_profile(server: RunningServer, settings: Settings, wishes: Wishes) -> None:
    questions = _read(wishes, _PROBLEMS_SHOWN) if wishes.files else []
    status = server.ask("/lmedge/v1/status", Status)
    before = server.ask("/lmedge/v1/models", ModelRatings).auto
    try:
        ending = asyncio.run(_profile(server, settings, wishes, status, questions))
    except KeyboardInterrupt:
        say(f"Interrupted. {_RESUME}")
        # A Ctrl-C may have stopped the server too.
        with contextlib.suppress(CommandError):
            _say_changes(server, before)
        raise typer.Exit(_INTERRUPTED) from None
    except (ScopeError, ProgressError, ProxyError) as error:
        raise CommandError(str(error)) from None
    if ending == "budget":
        say(f"The budget is spent. {_RESUME}")
    _say_changes(server, before)
    if ending == "stuck":
        raise CommandError("Some of the work could not be done. Run the same command again to retry it.")


def _say_changes(server: RunningServer, before: dict[Kind, Route]) -> None:
    say_changes(list(changes_of_route(before, server.ask("/lmedge/v1/models", ModelRatings).auto)))


def _read(wishes: Wishes, problems_shown: int | None) -> list[Question]:
    try:
        found = read_questions([path.expanduser() for path in wishes.files], wishes.encoding)
    except TableError as error:
        raise CommandError(str(error)) from None
    for problem in found.problems[:problems_shown]:
        say(f"Skipped {problem}", "yellow")
    if problems_shown and len(found.problems) > problems_shown:
        say(f"Skipped {len(found.problems)} rows in all. --dry-run lists them.", "yellow")
    if not found.questions:
        raise CommandError("--prompts: there is no question to ask. A row needs a prompt and an answer.")
    return found.questions


async def _profile(
    server: RunningServer, settings: Settings, wishes: Wishes, status: Status, questions: list[Question]
) -> Ending:
    scope = choose_scope(status, wishes.models, wishes.nodes)
    for note in scope.notes:
        say(note, "yellow")
    if status.simulated:
        say("These nodes are simulated and do not read the questions, so their accuracy means nothing.", "yellow")
    async with httpx.AsyncClient(trust_env=False, limits=httpx.Limits(max_connections=None)) as http:
        graders = await _graders(wishes, questions, status, settings, http)
        questions = [question for question in questions if graders.can_grade(question.key)][: wishes.count]
        if wishes.files and not questions and wishes.count != 0:
            raise CommandError(
                "None of the questions can be graded. Code needs --allow-code, and free answers an --embedder."
            )
        forget = partial(_is_within, scope) if wishes.restart else None
        with open_progress(Path(settings.data_dir), forget) as progress:
            client = HttpClient(http, server.url, server.headers)
            examiner = Examiner(client, graders, scope, progress, progress.new_run(time.time()))
            if wishes.files:
                return await _run(examiner, FixedQuiz(questions), wishes.budget_s)
            quiz = AdaptiveQuiz(wishes.built_in_count, wishes.seed, scope.tags, progress)
            return await _run(examiner, quiz, wishes.budget_s)


async def _graders(
    wishes: Wishes, questions: list[Question], status: Status, settings: Settings, http: httpx.AsyncClient
) -> Graders:
    needs = Counter(question.key.grader for question in questions)
    allow_code, embed = wishes.allow_code and CAN_RUN_CODE, None
    if needs["code"] and not allow_code:
        reason = "they run a model's code on this machine, which needs --allow-code"
        say(f"Code questions skipped ({needs['code']}): {reason if CAN_RUN_CODE else 'they need Unix'}.", "yellow")
    if needs["similarity"]:
        try:
            nodes = (await DnsNodes().resolved(settings)).nodes
            embed, name = await choose_embedder(wishes.embedder, status, nodes, http)
            say(f"Free answers are graded by similarity, with {name}.")
        except EmbedderError as error:
            if wishes.embedder not in ("auto", "none"):
                raise CommandError(f"--embedder: {error}") from None
            say(f"Similarity questions skipped ({needs['similarity']}): {error}.", "yellow")
    return Graders(embed, allow_code)


def _is_within(scope: Scope, entry: Entry) -> bool:
    """The quiz's picks are within no scope, since they belong to every tag."""
    if isinstance(entry, Timed):
        return entry.digest in scope.held.get(entry.node, {})
    return isinstance(entry, Graded) and entry.digest in scope.tags


async def _run(examiner: Examiner, quiz: Quiz, budget_s: float | None) -> Ending:
    scope, progress = examiner.scope, examiner.progress
    schedule = Schedule(scope, quiz, progress)
    done = sum(question.id in progress.grades[digest] for digest in scope.tags for question in quiz.questions)
    say(f"Tags: {len(scope.tags)}. Questions for each: {quiz.size}. Nodes: {len(scope.held)}.")
    if not schedule.left:
        say("All of this was done before. Raise --questions for more, or give --restart.")
    elif done:
        say(f"Resuming, with {done} answers from before.")
    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), bars.TimeRemainingColumn())
    bar = bars.Progress(bars.TextColumn("Questions and probes"), *columns)
    line = bar.add_task("", total=done + schedule.left, completed=done)

    def count_one() -> None:
        nonlocal done
        done += 1
        # The total shrinks when a question is picked that some tags cannot be asked.
        bar.update(line, completed=done, total=done + schedule.left)

    run = Run(examiner, schedule, count_one)
    try:
        with bar:
            return await run.until_done(budget_s)
    finally:
        for setback, times in run.setbacks.most_common(_PROBLEMS_SHOWN):
            say(setback + (f" ({times} times)" if times > 1 else ""), "yellow")
        if quiz.size:
            _print_accuracy(scope, quiz, progress)
        say()
        print_table(summary.SPEED_HEADERS, summary.speed_rows(scope, progress))
        say()


def _print_accuracy(scope: Scope, quiz: Quiz, progress: Progress) -> None:
    say()
    print_table(summary.ACCURACY_HEADERS, summary.accuracy_rows(scope, quiz, progress))
    if len(scope.tags) > 1:
        shared = len(summary.shared_questions(scope, quiz.questions, progress))
        say(f"Right, wrong and accuracy count only the questions that all these tags answered: {shared}.")
    headers, rows = summary.skill_table(scope, quiz, progress)
    if rows:
        say()
        print_table(headers, rows)


def _excerpt(text: str, most_chars: int) -> str:
    line = " ".join(text.split())
    return line if len(line) <= most_chars else f"{line[: most_chars - 3]}..."
