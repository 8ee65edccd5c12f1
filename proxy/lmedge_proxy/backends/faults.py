"""The ways in which a node can fail. A backend raises these, and they decide retries and the circuit breaker."""

import re

import msgspec

from lmedge_proxy.errors import RequestError

_QUOTED_ANSWER = re.compile(r"raw=|(?<=parse input) at pos")
_MAX_MESSAGE_CHARS, _MAX_NESTING = 500, 8


class NoAnswer(Exception):
    """A poll, or another call that takes no slot, failed. The message follows the node's name in a sentence."""


class Refused(NoAnswer):
    """No connection could be made."""


class Unexpected(NoAnswer):
    """The node answered, but not as this kind of server does when all is well."""

    def __init__(self, problem: str, status: int = 200) -> None:
        super().__init__(problem)
        self.status = status


class NotAsked(NoAnswer):
    """LMEdge itself ran short of something, which says nothing of the node."""


class NodeFault(RequestError):
    """An attempt failed. The node is at fault, unless a subclass says otherwise."""

    crashed = False  # the server, or its process for this model, died while it had the request
    node_status = 0  # the HTTP status that the node gave, if it was not 200
    token_counts = 0, 0  # the tokens of the prompt, and of the answer that was passed on, if the node kept count
    usual = 502, "node_error"  # the status and code for the client

    def __init__(self, node: str, problem: str, status: int = 0, code: str = "") -> None:
        super().__init__(status or self.usual[0], code or self.usual[1], f"Node {node} {problem}")
        self.problem = problem

    def reword(self, problem: str) -> None:
        self.message, self.problem = self.message.replace(self.problem, problem), problem
        self.args = (self.message,)


class Unreachable(NodeFault):
    """No connection could be made."""


class BadRequest(NodeFault):
    usual = 400, "refused_by_node"  # any node would refuse this request


class BadAnswer(NodeFault):
    """The node worked, but the model wrote something unusable. Another attempt may do better."""


class TagFault(NodeFault):
    """This tag does not load here, though others may."""


class NodeTimeout(NodeFault):
    """The node was silent for too long."""


class ConnectionLost(NodeFault):
    crashed = True


class LocalFailure(NodeFault):
    """LMEdge itself failed, which says nothing of the node."""

    def __init__(self, node: str, cause: str) -> None:
        super().__init__(node, f"could not be asked, since LMEdge {cause}", 503, "local_failure")
        self.retry_after_s = 1


class TagMissing(NodeFault):
    """The tag was removed after the node last listed it."""


class Misdescribed(NodeFault):
    """The model is not as it was listed: it may lack tools, say. The backend has corrected the listing."""

    usual = 502, "model_misdescribed"


class SharedWindowFull(NodeFault):
    """The node's streams share one window, which they have filled between them."""

    usual = 503, "node_busy"
    streams = 0  # how many of ours it had


class CannotResume(NodeFault):
    """The node is well, but would not be sure to continue a broken answer from where it stopped."""

    usual = 502, "cannot_resume"


class OtherWeights(NodeFault):
    """The node's vectors may not be comparable with the rest of the reply's."""


class OutOfMemory(NodeFault):
    pass


class Overflow(NodeFault):
    """The prompt did not fit the window. A size is 0 if the node did not give it."""

    def __init__(self, node: str, text: str, prompt_tokens: int = 0, window: int = 0) -> None:
        super().__init__(node, f"refused the prompt: {text}", 400, "context_length_exceeded")
        self.param, self.prompt_tokens, self.window = "messages", prompt_tokens, window


def error_text(body: bytes | str) -> str:
    """The innermost message: when llama-server refuses, its JSON arrives as a string inside Ollama's."""
    value: object = body.decode(errors="replace") if isinstance(body, bytes) else body
    for _ in range(_MAX_NESTING):
        if isinstance(value, dict) and (inner := value.get("error") or value.get("message") or value.get("detail")):
            value = inner
        elif isinstance(value, str) and value.startswith("{"):
            try:
                value = msgspec.json.decode(value)
            except (msgspec.DecodeError, RecursionError):
                break
        else:
            break
    # A tool call that does not parse is quoted whole, and answers stay out of logs and traces.
    return " ".join(_QUOTED_ANSWER.split(str(value), maxsplit=1)[0].split())[:_MAX_MESSAGE_CHARS]
