"""Sorts Ollama's errors into faults.

The status alone misleads, since a 500 can be the client's mistake. So does the whole text, since it can quote the
request or the answer. An error is therefore judged by its status and by the words that are the node's own.
"""

import re

from lmedge_proxy.backends import faults

_BAD_REQUEST = re.compile(
    r"invalid format|must be of type|does not support|is not supported|invalid JSON schema|schema conversion failed"
    r"|failed to parse grammar|invalid option|unknown format|illegal base64|failed to (load|decode|process) image"
    r"|^template:|jinja exception|roles must alternate|unable to generate parser|undefined template specified"
    r"|no input provided|^empty prompt|vocabulary required for format|failed to initialize samplers"
    r"|failed to process inputs|invalid image index|only supports one image|required for image input|decode WebP"
    r"|invalid think value|invalid duration|error parsing grammar",
    re.IGNORECASE,
)
# These mean that the runner has gone, although Ollama gives some of them the status 400.
_RUNNER_GONE = re.compile(
    r"connection (refused|reset)|: EOF$|unexpected EOF|broken pipe|process (no longer running|has terminated)"
    r"|runner has unexpectedly stopped|while running the model|(CUDA|ROCm|Metal|Vulkan) error|GGML_ASSERT"
    r"|do embedding request|error reading embed response|unexpected server status",
    re.IGNORECASE,
)
# The runner had loaded, and died with a request in hand.
_CRASH = re.compile(r"runner has unexpectedly stopped|while running the model|error reading \S+ (chat )?response")
_LOAD_FAILED = re.compile(r"process has terminated|during startup")
_CANNOT_LOAD = re.compile(
    r"unable to load model|error loading model|unknown model architecture|invalid file magic|model failed to load"
    r"|failed to (load|initialize) model:|compatible with your version|MLX (is not supported|not available|on macOS)"
)
_BAD_ANSWER = re.compile(
    r"(pars(e|ing)|invalid) tool call|tool call pars|XML syntax error|(unsupported value:|contains) NaN"
    r"|does not match the expected|failed to parse input",
    re.IGNORECASE,
)
# Each family of models has its own parser of tool calls, and some pass on what Go's decoders say. With a status
# of 400, the same words are about the request.
_UNPARSED = re.compile(
    r"failed to parse (JSON|XML|Laguna|arguments|function call|value for|input$)|incomplete GLM tool call"
    r"|(empty|undeclared) (Glimmer |Laguna )?(function|tool call)|(parse )?Glimmer (call|recipient)|\w+ ATEM "
    r"|mismatched arg_key|tool .* (not found|is not declared)|required argument .* is missing|expected element type"
    r"|invalid character|unexpected end of JSON input|json: cannot unmarshal|EOF$",
    re.IGNORECASE,
)
_OVERFLOW = re.compile(r"exceeds? the available context size|longer than the context length|exceeds .*context length")
_OUT_OF_MEMORY = re.compile(
    r"out.of.memory|failed to allocate|unable to allocate|cudaMalloc failed|model requires .*(memory|but only)"
    r"|terminated: signal: killed|memory layout cannot be allocated|failed to commit memory",
    re.IGNORECASE,
)
# An apostrophe inside a word opens no quotation. One that the limit on length has cut off runs to the end.
_QUOTATION = re.compile(r""""(?:\\.|[^"])*"?|(?<!\w)'[^']*'?|`[^`]*`?""")


def classify(node: str, status: int, body: bytes | str, sent: bytes = b"") -> faults.NodeFault:
    """`sent` is the body of the request."""
    text = faults.error_text(body) or f"HTTP {status} with no message"
    if status == 500 and _UNPARSED.match(text):
        return faults.BadAnswer(node, f"failed: {text}")
    own = _own_words(text, sent)
    fault = _sorted(node, status, text, own, is_ollamas=body.lstrip()[:1] in ("{", b"{"))
    fault.crashed = type(fault) in (faults.NodeFault, faults.TagFault) and bool(_CRASH.search(own))
    return fault


def _own_words(text: str, sent: bytes) -> str:
    """The error, less what it may have taken from the request or the answer."""
    own = _QUOTATION.sub('""', text)
    # Whatever follows a complaint about the request or the answer is its detail, which may quote either.
    if ends := [found.end() for pattern in (_BAD_REQUEST, _BAD_ANSWER) if (found := pattern.search(own))]:
        own = own[: min(ends)]
    # A runner's failure is followed by its own log, which cannot quote the request, so all of it counts.
    if any(pattern.search(own.partition(": ")[0]) for pattern in (_LOAD_FAILED, _CANNOT_LOAD, _RUNNER_GONE)):
        return own
    # In an error of unknown form, a phrase that is also in the request is no evidence, unless it opens the error.
    request = sent.lower()
    for pattern in (_OUT_OF_MEMORY, _CANNOT_LOAD, _RUNNER_GONE):
        own = pattern.sub(lambda found: "" if found.start() and found[0].lower().encode() in request else found[0], own)
    return own


def _sorted(node: str, status: int, text: str, own: str, is_ollamas: bool) -> faults.NodeFault:
    if _OVERFLOW.search(own):
        # Most versions of Ollama give the sizes of the prompt and of the window.
        sizes = re.search(r"\((\d{1,9}) tokens\).*\((\d{1,9}) tokens\)", text)
        return faults.Overflow(node, text, *map(int, sizes.groups() if sizes else ()))
    if status == 404 and re.search(r"model .*not found", own):
        return faults.TagMissing(node, f"no longer has the model: {text}")
    if _OUT_OF_MEMORY.search(own):
        return faults.OutOfMemory(node, f"failed: {text}")
    if _CANNOT_LOAD.search(own):
        return faults.TagFault(node, f"failed: {text}")
    if _BAD_ANSWER.search(own):
        return faults.BadAnswer(node, f"failed: {text}")
    if status in (401, 403, 407):
        return faults.NodeFault(node, f"refused LMEdge itself with HTTP {status}: see nodes.headers")
    # Ollama's own refusals are JSON. Any other is a gateway's, and only its limit on size is the caller's to meet.
    refused = status == 413 or (is_ollamas and (status in (400, 422) or _BAD_REQUEST.search(own)))
    if refused and not _RUNNER_GONE.search(own):
        return faults.BadRequest(node, f"refused the request: {text}")
    return faults.NodeFault(node, f"failed: {text}", 503 if status in (429, 503) else 502)
