"""Carries out one task: asks, grades and labels a question, or times a probe."""

from dataclasses import dataclass

from lmedge_lab.graders.extraction import shows_thinking
from lmedge_lab.graders.grading import Graders
from lmedge_lab.profiler.client import Client, Reply
from lmedge_lab.profiler.probes import make_probe, read_probe
from lmedge_lab.profiler.progress import Entry, Graded, ProbeKind, Progress, Timed
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.schedule import Task
from lmedge_lab.profiler.scope import Scope
from lmedge_proxy.status import TagStatus

# With its prompt this fits Ollama's default window, so it causes no reload.
THINKING_TOKENS = 3_072
LONG_THINKING_TOKENS = 7_168
_USUAL_WINDOW = 4_096


@dataclass(frozen=True)
class Examiner:
    client: Client
    graders: Graders
    scope: Scope
    progress: Progress
    run: str
    auto: bool = False

    async def carry_out(self, task: Task) -> None:
        """Raises ProxyError or EmbedderError, and then nothing has been labelled or recorded."""
        tag = self.scope.held[task.node][task.digest]
        entry: Entry
        if isinstance(task.work, Question):
            correct = await self._ask(task.node, tag, task.work)
            entry = Graded(task.digest, task.work.id, correct, self.run, self.auto)
        else:
            entry = await self._probe(task, tag, task.work)
        self.progress.add(entry)

    async def _ask(self, node: str, tag: TagStatus, question: Question) -> bool | None:
        first_tokens = THINKING_TOKENS if "thinking" in tag.capabilities else question.max_tokens
        for max_tokens in (first_tokens, LONG_THINKING_TOKENS):
            reply = await self.client.chat(node, tag.name, question.prompt, max_tokens, tools=question.tools)
            if not _ran_out_thinking(reply, question):
                correct = await self.graders.grade(
                    reply.text, question.key, question.prompt, cut_off=reply.cut_off, calls=reply.calls
                )
                await self.client.label(reply, correct, self.run)
                return correct
        return None

    async def _probe(self, task: Task, tag: TagStatus, kind: ProbeKind) -> Timed:
        load = self.progress.probes[task.node, task.digest].get("load")
        probe = make_probe(kind, load, tag.context_limit or _USUAL_WINDOW)
        reply = await self.client.chat(task.node, tag.name, probe.prompt, probe.max_tokens, may_think=False)
        return read_probe(task.digest, task.node, kind, *await self.client.timings(reply))


def _ran_out_thinking(reply: Reply, question: Question) -> bool:
    """Also when the thinking ended, but had used up the room for the answer."""
    # Ollama holds back the text of a tool call, so with tools an empty reply is no sign of hidden thinking.
    is_silent = not (reply.text.strip() or question.tools)
    return reply.cut_off and bool(reply.reasoning or shows_thinking(reply.text) or is_silent)
