"""`lmedge status`."""

from lmedge.running_server import RunningServer
from lmedge.terminal import print_json, say
from lmedge.views import print_nodes
from lmedge_proxy.status import Status


def run_status(server: RunningServer, as_json: bool) -> None:
    status = server.ask("/lmedge/v1/status", Status)
    if as_json:
        print_json(status)
        return
    simulated = " (SIMULATED nodes)" if status.simulated else ""
    say(
        f"LMEdge {status.version} at {server.url}{simulated}: {'ready' if status.ready else 'no model in reach'}",
        "bold",
    )
    say(f"{status.running} running, {status.waiting} waiting. Policy: {status.policy}. Buffer: {status.buffer}.")
    if status.embeddings_running or status.embeddings_waiting:
        say(f"Embeddings: {status.embeddings_running} running, {status.embeddings_waiting} waiting.")
    if status.trained:
        say(f"Trained models: {', '.join(f'{target} ({library})' for target, library in status.trained.items())}.")
    for fault in status.faults:
        say(fault, "red")
    print_nodes(status.nodes)
