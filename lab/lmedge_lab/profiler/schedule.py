"""Decides what each node does next. Nothing here reads a clock or asks a server.

A node runs its timing probes first, which shows how fast it is. It then takes questions for the tags of which it is
among the fastest holders. All nodes work on one round, and the next begins once every tag in reach has finished it.
So a run that is stopped leaves the tags with nearly the same questions, and a round's levels can follow from the
answers before it. Within a round a node stays on one tag, so that it loads each tag once.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from lmedge_lab.profiler.progress import ProbeKind, Progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.quiz import Quiz, can_answer, round_end
from lmedge_lab.profiler.scope import Scope, identity
from lmedge_proxy.status import NodeStatus

PROBE_KINDS: tuple[ProbeKind, ...] = ("load", "decode", "prefill")

# A node at less than this share of the fastest holder's speed would mostly make live requests wait.
_LEAST_SPEED_SHARE = 0.5
_TRIES_OF_A_TASK = 2
_FAILURES_IN_A_ROW = 4


@dataclass(frozen=True)
class Task:
    node: str
    digest: str
    work: Question | ProbeKind


class Schedule:
    def __init__(self, scope: Scope, quiz: Quiz, progress: Progress, unprobed: Collection[str] = ()) -> None:
        """The nodes in `unprobed` run no timing probes."""
        self._scope, self._quiz, self._progress = scope, quiz, progress
        self._probes = {
            node: [
                Task(node, digest, kind)
                for digest in _tags_to_probe(scope, node, progress)
                for kind in PROBE_KINDS
                if node not in unprobed and kind not in progress.probes[node, digest]
            ]
            for node in scope.held
        }
        self._unasked: dict[str, list[Question]] = {digest: [] for digest in scope.tags}
        self._round_ends: dict[str, int] = {}  # by question id
        self._deal(quiz.questions)
        self._holders = {digest: [node for node in scope.held if digest in scope.held[node]] for digest in scope.tags}
        self._running: dict[str, Task] = {}
        self._last_digest: dict[str, str] = {}
        self._task_failures: Counter[Task] = Counter()
        self._failures_in_a_row: Counter[tuple[str, str]] = Counter()

    @property
    def left(self) -> int:
        """Tasks that are not finished, whether or not they can be. Questions yet to be picked count for every tag."""
        listed = sum(map(len, self._probes.values())) + sum(map(len, self._unasked.values()))
        return listed + len(self._running) + self._unpicked * len(self._unasked)

    @property
    def unfinished_tags(self) -> set[str]:
        return {digest for digest, questions in self._unasked.items() if questions or self._unpicked}

    @property
    def _unpicked(self) -> int:
        return self._quiz.size - len(self._quiz.questions)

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
        return bool(self._next_probe(node)) or any(
            self._first(node, digest) or (self._unpicked and not self._has_given_up(node, digest))
            for digest in self._scope.held[node]
        )

    def _deal(self, questions: Sequence[Question]) -> None:
        """Adds the quiz's next questions to the work of each tag that can answer them and has not."""
        end = 0
        for question in questions:
            if (place := len(self._round_ends)) >= end:
                end = round_end(place)
            self._round_ends[question.id] = end
        for digest, tag in self._scope.tags.items():
            answered = self._progress.grades[digest]
            self._unasked[digest] += [one for one in questions if can_answer(tag, one) and one.id not in answered]

    def _has_given_up(self, node: str, digest: str) -> bool:
        return self._failures_in_a_row[node, digest] >= _FAILURES_IN_A_ROW

    def _is_open(self, task: Task) -> bool:
        return not self._has_given_up(task.node, task.digest) and self._task_failures[task] < _TRIES_OF_A_TASK

    def _next_probe(self, node: str) -> Task | None:
        return next(filter(self._is_open, self._probes[node]), None)

    def _first(self, node: str, digest: str) -> Task | None:
        if self._has_given_up(node, digest):
            return None
        return next(filter(self._is_open, (Task(node, digest, question) for question in self._unasked[digest])), None)

    def _open_questions(self, up: Collection[str]) -> Iterator[Question]:
        """Those in flight, and each tag's first that a node could take. A tag out of reach holds no round up."""
        yield from (task.work for task in self._running.values() if isinstance(task.work, Question))
        for digest, unasked in self._unasked.items():
            if nodes := [node for node in self._holders[digest] if node in up and not self._has_given_up(node, digest)]:
                askable = (one for one in unasked if any(self._is_open(Task(node, digest, one)) for node in nodes))
                yield from islice(askable, 1)

    def _current_round_end(self, node: str, up: Collection[str]) -> int | None:
        """Has the quiz pick a round when none is open, provided that this node could work on it."""
        while not (ends := [self._round_ends[question.id] for question in self._open_questions(up)]):
            if not self._unpicked or all(self._has_given_up(node, digest) for digest in self._scope.held[node]):
                return None
            self._deal(self._quiz.pick_round())
        return min(ends)

    def _next_question(self, node: str, up: dict[str, NodeStatus]) -> Task | None:
        end = self._current_round_end(node, up)
        loaded = {identity(tag) for tag in up[node].tags if tag.resident_window}
        elsewhere = {task.digest for task in self._running.values()}

        def precedence(digest: str) -> tuple[bool, bool, bool, int]:
            is_new = digest != self._last_digest.get(node)
            return is_new, digest in elsewhere, digest not in loaded, len(self._holders[digest])

        for digest in sorted(self._scope.held[node], key=precedence):
            if (task := self._due(node, digest, end)) and self._is_among_fastest(node, digest, up, end):
                return task
        return None

    def _due(self, node: str, digest: str, end: int | None) -> Task | None:
        """The tag's first question on this node, if it belongs to the round that ends at `end`."""
        task = self._first(node, digest)
        return task if task and isinstance(task.work, Question) and self._round_ends[task.work.id] == end else None

    def _is_among_fastest(self, node: str, digest: str, up: dict[str, NodeStatus], end: int | None) -> bool:
        speeds = {name: up[name].decode_gb_s or 0.0 for name in self._holders[digest] if name in up}
        faster = (name for name, speed in speeds.items() if speeds[node] < _LEAST_SPEED_SHARE * speed)
        return not any(self._due(name, digest, end) for name in faster)


def _tags_to_probe(scope: Scope, node: str, progress: Progress) -> list[str]:
    """The smallest tag, and the smallest other that has yet to load. A resumed run keeps its earlier choice."""
    tags = scope.held[node]
    smallest, *others = tags
    others.sort(key=lambda digest: (not progress.probes[node, digest], bool(tags[digest].resident_window)))
    return [smallest, *others[:1]]
