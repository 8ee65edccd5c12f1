"""Takes the prompt out of a node's error, which goes on into the log, the trace and the status."""

from collections.abc import Iterable

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.faults import NodeFault

# A quotation is at least this long. With fewer, ordinary words of the error would be taken for one.
_QUOTE_CHARS = 12
_STEP_CHARS = 4


def redact_prompt(fault: NodeFault, request: ChatRequest) -> None:
    parts = (part for m in request.messages for part in (m.text, m.reasoning, *(c.arguments for c in m.tool_calls)))
    redact_texts(fault, map(str, parts))


def redact_texts(fault: NodeFault, texts: Iterable[str]) -> None:
    own, colon, said = fault.problem.partition(": ")
    if said:
        fault.reword(own + colon + _without(said, " ".join(" ".join(texts).split())))


def _without(said: str, prompt: str) -> str:
    hidden: set[int] = set()
    for start in range(0, len(said) - _QUOTE_CHARS + 1, _STEP_CHARS):
        if said[start : start + _QUOTE_CHARS] in prompt:
            # The search moves in steps, so a quotation can reach almost a step further each way.
            hidden.update(range(start - _STEP_CHARS + 1, start + _QUOTE_CHARS + _STEP_CHARS - 1))
    return "".join(c if i not in hidden else "" if i and i - 1 in hidden else "[...]" for i, c in enumerate(said))
