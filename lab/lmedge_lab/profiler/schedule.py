"""Decides what each node does next. Nothing here does I/O or reads a clock.

A node runs its timing probes first, which shows how fast it is. It then takes questions for the tags of
which it is among the fastest holders. Tags advance in rounds, so that a run that is stopped leaves them
with similar shares, and within a round a node stays on one tag, so that it loads each tag once.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from lmedge_lab.profiler.progress import ProbeKind, Progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.scope import Scope, identity
from lmedge_proxy.status import NodeStatus

PROBE_KINDS: tuple[ProbeKind, ...] = ("load", "decode", "prefill")

# A node at less than this share of the fastest holder's speed would mostly make live requests wait.
_LEAST_SPEED_SHARE = 0.5
_FIRST_ROUND_QUESTIONS = 4
_TRIES_OF_A_TASK = 2
_FAILURES_IN_A_ROW = 4


@dataclass(frozen=True)
class Task:
    node: str
    digest: str
    work: Question | ProbeKind


class Schedule:
    def __init__(self, scope: Scope, questions: Sequence[Question], progress: Progress) -> None:
        self._scope, self._question_count = scope, len(questions)
        self._probes = {
            node: [
                Task(node, digest, kind)
                for digest in _tags_to_probe(scope, node, progress)
                for kind in PROBE_KINDS
                if kind not in progress.probes[node, digest]
            ]
            for node in scope.held
        }
        self._unasked = {
            digest: [question for question in questions if question.id not in progress.grades[digest]]
            for digest in scope.tags
        }
        self._holders = {digest: [node for node in scope.held if digest in scope.held[node]] for digest in scope.tags}
        self._running: dict[str, Task] = {}
        self._last_digest: dict[str, str] = {}
        self._task_failures: Counter[Task] = Counter()
        self._failures_in_a_row: Counter[tuple[str, str]] = Counter()

    @property
    def left(self) -> int:
        """Tasks that are not finished, whether or not they can be."""
        return sum(map(len, self._probes.values())) + sum(map(len, self._unasked.values())) + len(self._running)

    def take(self, node: str, up: Sequence[NodeStatus]) -> Task | None:
        """The next task for a node that has none. Every task taken must be finished or put back."""
        if task := self._next_probe(node):
            self._probes[node].remove(task)
        elif task := self._next_question(node, {status.name: status for status in up}):
            self._unasked[task.digest] = [other for other in self._unasked[task.digest] if other is not task.work]
        else:
            return None
        self._running[node], self._last_digest[node] = task, task.digest
        return task

    def finish(self, task: Task) -> None:
        del self._running[task.node]
        self._failures_in_a_row[task.node, task.digest] = 0

    def put_back(self, task: Task, *, failed: bool = False, hopeless: bool = False) -> None:
        """`failed` counts against the task and against its tag on that node; `hopeless` rules out the task there."""
        del self._running[task.node]
        self._task_failures[task] += _TRIES_OF_A_TASK if hopeless else failed
        self._failures_in_a_row[task.node, task.digest] += failed
        if isinstance(task.work, Question):
            self._unasked[task.digest].insert(0, task.work)
        else:
            self._probes[task.node].insert(0, task)

    def could_use(self, node: str) -> bool:
        """Whether work is left that this node could do."""
        return bool(self._next_probe(node)) or any(self._first(node, digest) for digest in self._scope.held[node])

    def _is_open(self, task: Task) -> bool:
        given_up = self._failures_in_a_row[task.node, task.digest] >= _FAILURES_IN_A_ROW
        return not given_up and self._task_failures[task] < _TRIES_OF_A_TASK

    def _next_probe(self, node: str) -> Task | None:
        return next(filter(self._is_open, self._probes[node]), None)

    def _first(self, node: str, digest: str) -> Task | None:
        if self._failures_in_a_row[node, digest] >= _FAILURES_IN_A_ROW:
            return None
        return next(filter(self._is_open, (Task(node, digest, question) for question in self._unasked[digest])), None)

    def _next_question(self, node: str, up: dict[str, NodeStatus]) -> Task | None:
        loaded = {identity(tag) for tag in up[node].tags if tag.resident_window}
        elsewhere = {task.digest for task in self._running.values()}

        def precedence(digest: str) -> tuple[int, bool, bool, bool, int]:
            begun = self._question_count - len(self._unasked[digest])
            is_new = digest != self._last_digest.get(node)
            return _round(begun), is_new, digest in elsewhere, digest not in loaded, len(self._holders[digest])

        for digest in sorted(self._scope.held[node], key=precedence):
            if (task := self._first(node, digest)) and self._is_among_fastest(node, digest, up):
                return task
        return None

    def _is_among_fastest(self, node: str, digest: str, up: dict[str, NodeStatus]) -> bool:
        speeds = {name: up[name].decode_gb_s or 0.0 for name in self._holders[digest] if name in up}
        faster = (name for name, speed in speeds.items() if speeds[node] < _LEAST_SPEED_SHARE * speed)
        return not any(self._first(name, digest) for name in faster)


def _round(begun: int) -> int:
    """Rounds end at 4, 8, 12, 18, 27, 40 and so on: loads grow rarer as a run goes on."""
    number, end = 0, _FIRST_ROUND_QUESTIONS
    while begun >= end:
        number, end = number + 1, end + max(_FIRST_ROUND_QUESTIONS, end // 2)
    return number


def _tags_to_probe(scope: Scope, node: str, progress: Progress) -> list[str]:
    """The smallest tag, and the smallest other that has yet to load. A resumed run keeps its earlier choice."""
    tags = scope.held[node]
    smallest, *others = tags
    others.sort(key=lambda digest: (not progress.probes[node, digest], bool(tags[digest].resident_window)))
    return [smallest, *others[:1]]
