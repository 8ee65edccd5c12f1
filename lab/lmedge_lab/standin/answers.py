"""What an unscripted stand-in says."""

import zlib
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import ANSWER_OPENING, Prompt
from lmedge_lab.standin.bodies import ChatBody
from lmedge_lab.standin.schemas import make_instance
from lmedge_lab.standin.script import Answer
from lmedge_lab.standin.wire import RefusalError, runner_refusal, to_json

_THINKING = "This thinking is simulated too, and leads nowhere."
_FILLER = (
    "No model has read the question, so nothing here responds to it.",
    "The words arrive at the pace that such a machine would keep.",
    "A larger file takes longer to load and longer for each token.",
    "The same prompt always gets an answer of the same length.",
    "A real Ollama node would put something useful in this place.",
)
_MOST_FILLER_SENTENCES = 9


def check_format(wanted: Any) -> None:
    if wanted not in (None, "", "json") and not isinstance(wanted, dict):
        problem = f'invalid format: {to_json(to_json(wanted))}; expected "json" or a valid JSON Schema object'
        raise RefusalError(500, problem, late=True)


def default_answer(body: ChatBody, prompt: Prompt, tag: SimulatedTag, device: Device) -> Answer:
    thinking = _THINKING if "thinking" in tag.capabilities and body.think is not False else ""
    if isinstance(body.format, dict):
        value = _fill(body.format)
        if _is_call(value, body):
            return Answer(thinking=thinking, tool_calls=[(value["name"], value["arguments"])])
        return Answer(to_json(value), thinking)
    begun = _begun(prompt)
    sentences = 1 + zlib.crc32(prompt.text.removesuffix(begun).encode()) % _MOST_FILLER_SENTENCES
    opening = f"This is a simulated answer from {tag.name} on {device.name}."
    text = " ".join([opening, *islice(cycle(_FILLER), sentences)])
    return Answer(text[len(begun) :]) if begun else Answer(to_json({"answer": text}) if body.format else text, thinking)


def rest_of(answer: Answer, prompt: Prompt) -> Answer:
    """A model goes on from where its prompt stops, which may be in the middle of its answer."""
    begun = _begun(prompt)
    return replace(answer, text=answer.text.removeprefix(begun), thinking="") if begun else answer


def _begun(prompt: Prompt) -> str:
    _, opened, begun = prompt.text.rpartition(ANSWER_OPENING)
    return begun if opened else ""


def _fill(schema: dict[str, Any]) -> Any:
    try:
        return make_instance(schema)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        # A malformed schema can trip any step, and is the caller's fault at every one.
        raise runner_refusal(f"JSON schema conversion failed: {error}") from error


def _is_call(value: Any, body: ChatBody) -> bool:
    if not body.tools or not isinstance(value, dict):
        return False
    return isinstance(value.get("name"), str) and isinstance(value.get("arguments"), dict)
