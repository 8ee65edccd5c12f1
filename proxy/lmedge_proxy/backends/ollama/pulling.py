"""Has Ollama pull a model. It reports a failure in a line under HTTP 200, and only `success` proves success."""

import re
from collections.abc import Callable
from contextlib import closing

import aiohttp
import msgspec
from aiohttp.http_exceptions import LineTooLong
from msgspec.structs import replace

from lmedge_config.schema import Timeouts
from lmedge_proxy.backends.faults import NodeFault, error_text
from lmedge_proxy.backends.interface import PullStep
from lmedge_proxy.backends.transport import Transport, without_secrets
from lmedge_proxy.backends.watchdog import Watchdog

# Ollama tries a stalled download again for ever, and repeats its last line meanwhile.
_STALLED_S = 300.0
# It is silent while it hashes a layer, which takes long on a small board.
_VERIFYING_S = 3_600.0
_SHOWN_CHARS = 300
_CAUSES = {
    r"manifest: file does not exist": "found no such model or tag in the registry",
    r"manifest: Get ": "cannot reach the registry",
    r"manifest: 412": "needs a newer Ollama for this model",
    r"manifest: \d{3}": "was refused by the registry",
    r"no space left|not enough space": "has no room on its disk",
    r"digest mismatch": "got a damaged download, so pull again",
    r"invalid model name": "does not take that as a model's name",
}


class _Error(msgspec.Struct):
    error: object = None


async def pull(
    http: Transport, name: str, insecure: bool, timeouts: Timeouts, note: Callable[[PullStep], None]
) -> None:
    node, latest = http.node, PullStep("")

    def overdue(now_s: float, moved_s: float | None) -> str | None:
        limit_s = _VERIFYING_S if latest.status.startswith("verifying") else _STALLED_S
        return f"made no progress for {limit_s:g} s" if now_s - (moved_s or 0) > limit_s else None

    body = msgspec.json.encode({"model": name, "insecure": insecure, "stream": True})
    with closing(Watchdog(node.name, timeouts, overdue)) as watchdog:
        async with http.posting("/api/pull", body, watchdog, _refusal) as response:
            while line := await watchdog.guard(_next_line(node.name, response)):
                if line.strip() and (step := _step(node.name, without_secrets(line, node.settings))) != latest:
                    if step.status == "success":
                        return
                    watchdog.heard()
                    note(latest := step)
    raise NodeFault(node.name, "hung up before the pull was complete")


async def _next_line(node: str, response: aiohttp.ClientResponse) -> str:
    try:
        return (await response.content.readline()).decode(errors="replace")
    except (ValueError, LineTooLong):
        raise NodeFault(node, "did not answer /api/pull as Ollama does") from None


def _step(node: str, line: str) -> PullStep:
    try:
        if error := msgspec.json.decode(line, type=_Error).error:
            raise _failure(node, str(error))
        step = msgspec.json.decode(line, type=PullStep)
    except (msgspec.DecodeError, RecursionError):
        raise NodeFault(node, "did not answer /api/pull as Ollama does") from None
    return replace(step, status=step.status[:_SHOWN_CHARS], digest=step.digest[:_SHOWN_CHARS])


def _refusal(node: str, status: int, text: str, _: bytes) -> NodeFault:
    return _failure(node, f"HTTP {status} {error_text(text)}")


def _failure(node: str, text: str) -> NodeFault:
    cause = next((cause for sign, cause in _CAUSES.items() if re.search(sign, text)), "could not pull it")
    return NodeFault(node, f"{cause} ({' '.join(text.split())[:_SHOWN_CHARS]})")
