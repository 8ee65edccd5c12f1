"""`lmedge explain`."""

import os
import sys

from lmedge.running_server import RunningServer
from lmedge.terminal import print_json, say
from lmedge.views import floor_in_words, print_candidates
from lmedge_proxy.dispatch.dry_run import Explanation

_ROWS = 30


def run_explain(server: RunningServer, prompt: str, model: str, theta: float | None, as_json: bool) -> None:
    text = (sys.stdin.buffer.read() if prompt == "-" else os.fsencode(prompt)).decode("utf-8-sig", "replace")
    body = {"model": model, "messages": [{"role": "user", "content": text}], "lmedge": {"theta": theta}}
    found = server.ask("/lmedge/v1/explain", Explanation, body)
    if as_json:
        print_json(found)
        return
    say(f"Chosen: {found.chosen.model} on {found.chosen.node}" if found.chosen else f"Refused: {found.refusal}", "bold")
    floor = floor_in_words(found.accuracy_floor, found.candidates)
    say(
        f"A {found.features.kind} prompt of {found.features.prompt_tokens} tokens. With theta {found.theta:g}, "
        f"a tag needs a predicted accuracy of {floor}.\n"
    )
    print_candidates(found.candidates[:_ROWS])
    if len(found.candidates) > _ROWS:
        say(f"... and {len(found.candidates) - _ROWS} more, which --json shows.")
