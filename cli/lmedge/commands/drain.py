"""`lmedge drain` and `lmedge resume`."""

import shlex
import time
from urllib.parse import quote

from lmedge.failure import CommandError
from lmedge.running_server import RunningServer
from lmedge.terminal import print_json, say, warn
from lmedge_proxy.status import NodeStatus, Status

_LOOK_S = 0.25


def run_drain(server: RunningServer, name: str, wait: bool, as_json: bool) -> None:
    node = _order(server, name, "drain")
    nodes = server.ask("/lmedge/v1/status", Status).nodes
    elsewhere = {tag.name for other in nodes if other.usable for tag in other.tags}
    if only_here := [tag.name for tag in node.tags if tag.name not in elsewhere]:
        warn(f"No other node in use has {', '.join(only_here)}. Requests that name those get 503 meanwhile.")
    if wait and _work(node) and not as_json:
        say(f"{name} gets no new requests. Waiting for the {_work(node)} under way.")
    while wait and _work(node := _still_drained(server, name)):
        time.sleep(_LOOK_S)
    if as_json:
        print_json(node)
        return
    state = f"with {_work(node)} still under way (--wait waits for them)" if _work(node) else "and idle"
    say(f"{name} is drained, {state}. To put it back: lmedge resume {shlex.quote(name)}")


def run_resume(server: RunningServer, name: str, as_json: bool) -> None:
    node = _order(server, name, "resume")
    if as_json:
        print_json(node)
    elif node.fault:
        say(f"{name} is resumed, but it {node.fault}. It gets requests once it answers.", "yellow")
    else:
        say(f"{name} is back in use.")


def _order(server: RunningServer, name: str, action: str) -> NodeStatus:
    return server.ask(f"/lmedge/v1/nodes/{quote(name, safe='')}/{action}", NodeStatus, method="POST")


def _work(node: NodeStatus) -> int:
    return node.running + node.embedding


def _still_drained(server: RunningServer, name: str) -> NodeStatus:
    node = next((each for each in server.ask("/lmedge/v1/status", Status).nodes if each.name == name), None)
    if not (node and node.drained):
        raise CommandError(f"{name} {'was resumed' if node else 'left the cluster'} before it was seen to be idle.")
    return node
