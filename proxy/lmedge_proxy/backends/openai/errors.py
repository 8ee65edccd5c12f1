"""Sorts the errors of OpenAI-compatible servers into faults.

The status alone misleads: llama-server gives 500 for some of the caller's mistakes, and 400 for an unknown model. An
error may also quote the request, so a phrase counts only if it is outside quotation marks and not in the request.
"""

import re

from lmedge_proxy.backends import faults

_QUOTATION = re.compile(r""""(?:\\.|[^"])*"?|(?<!\w)'[^']*'?""")
_SHARED_WINDOW = r"context size has been exceeded"
_OVERFLOW = (
    r"exceeds? the (available )?context|maximum (context|model) length|greater than max_model_len|too large to process"
    r"|larger than the max context size|trying to keep the first|n_keep.*>= ?n_ctx|greater than the context length"
)
# Each gives the prompt's tokens, then the window's. vLLM's "at least" is no count, and so is not taken for one.
_PROMPT_TOKENS = re.compile(r"\((\d{1,9}) tokens\)|n_keep:? \(?(\d{1,9})|has (\d{1,9}) input|\((\d{1,9}) in the")
_WINDOW = re.compile(r"(?:size \(|batch size: |length (?:is|of)(?: only)? |n_ctx:? \(?|max_model_len\D{0,20})(\d{1,9})")
_MISSING = r"model.*(not found|does not exist)|no router for|could not find.*(handler|model)|invalid model identifier"
_LACKS = {
    "tools": r"tool.choice.* requires --|tools param requires --jinja",
    "vision": r"image input is not supported|not a multimodal model|does not support image|at most 0 image",
}
_BAD_ANSWER = r"does not match the expected|failed to parse (input|tool call)"
_BAD_REQUEST = (
    r"jinja exception|roles must alternate|unable to generate parser|logits computation|failed to (load|decode) image"
    r"|schema conversion failed|failed to parse grammar|failed to initialize samplers|error rendering prompt"
)
_OUT_OF_MEMORY = r"out.of.memory|(failed|unable) to allocate|insufficient system resources"
_CANNOT_LOAD = r"failed to load|unable to start process|exited prematurely|health check timed out|model is not loaded"
_CRASH = r"proxy error|model has crashed|enginecore encountered|engine ?dead"


class Lacks(faults.Misdescribed):
    capability = ""


def classify(node: str, status: int, body: bytes | str, sent: bytes = b"") -> faults.NodeFault:
    """`sent` is the body of the request."""
    text = faults.error_text(body) or f"HTTP {status} with no message"
    own, request = _QUOTATION.sub('""', text).lower(), sent.lower()

    def says(pattern: str) -> bool:
        return any(not found.start() or found[0].encode() not in request for found in re.finditer(pattern, own))

    if status in (401, 403, 407):
        return faults.NodeFault(node, f"refused LMEdge itself with HTTP {status}: see nodes.headers")
    if says(_BAD_ANSWER):
        return faults.BadAnswer(node, f"failed: {text}")
    if says(_SHARED_WINDOW):
        return faults.SharedWindowFull(node, "ran out of room in the window that its streams share")
    if says(_OVERFLOW):
        return faults.Overflow(node, text, _number(_PROMPT_TOKENS, text), _number(_WINDOW, text))
    if capability := next((name for name, pattern in _LACKS.items() if says(pattern)), None):
        lack = Lacks(node, f"refused the request: {text}")
        lack.capability = capability
        return lack
    if says(_BAD_REQUEST):
        return faults.BadRequest(node, f"refused the request: {text}")
    if status in (400, 404) and says(_MISSING):
        return faults.TagMissing(node, f"no longer has the model: {text}")
    if says(_OUT_OF_MEMORY):
        return faults.OutOfMemory(node, f"failed: {text}")
    if says(_CANNOT_LOAD):
        return faults.TagFault(node, f"could not start the model (its own log should say why): {text}")
    # The server's own refusals are JSON. Any other is a gateway's, and only its limit on size is the caller's to meet.
    if status == 413 or (status in (400, 422) and body.lstrip()[:1] in ("{", b"{") and not says(_CRASH)):
        return faults.BadRequest(node, f"refused the request: {text}")
    fault = faults.NodeFault(node, f"failed: {text}", 503 if status in (429, 503) else 502)
    fault.crashed = says(_CRASH)
    return fault


def _number(pattern: re.Pattern[str], text: str) -> int:
    found = pattern.search(text)
    return int(next(filter(None, found.groups()))) if found else 0
