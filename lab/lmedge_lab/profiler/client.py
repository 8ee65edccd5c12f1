"""What the profiler needs of a proxy, whether it is reached over HTTP or runs in the same process."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from lmedge_predictors.request import Tool, ToolCall
from lmedge_proxy.registry.trace import Observations
from lmedge_proxy.status import Status


class ProxyError(Exception):
    """`status` is 0 when no usable reply came."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


class Reply(NamedTuple):
    id: str
    text: str
    reasoning: str
    cut_off: bool
    calls: tuple[ToolCall, ...]


class Client(Protocol):
    """Every method may raise ProxyError."""

    async def status(self) -> Status: ...

    async def chat(
        self, node: str, tag: str, prompt: str, max_tokens: int, *, tools: Sequence[Tool] = (), may_think: bool = True
    ) -> Reply:
        """Sampling is left to the Modelfile, as it is for a client that sets none."""

    async def label(self, reply: Reply, correct: bool, run: str) -> None: ...

    async def timings(self, reply: Reply) -> tuple[Observations, bool]:
        """What was observed, and whether the tag had to load."""
