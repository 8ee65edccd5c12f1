"""How far a pull has come on each node, as the route and the command give it."""

from typing import Literal

from msgspec import Struct


class NodePull(Struct):
    node: str
    state: Literal["pulling", "pulled", "failed", "skipped"] = "pulling"
    status: str = "starting"  # the node's own words, or why it failed or was skipped
    completed_bytes: int = 0
    total_bytes: int = 0  # of the layers that the node has named so far


class PullProgress(Struct):
    model: str
    nodes: list[NodePull]
    done: bool = False

    @property
    def problem(self) -> str | None:
        """Why a pull that is done has not succeeded."""
        pulled = [each.node for each in self.nodes if each.state == "pulled"]
        missed = [each for each in self.nodes if each.state == "failed" or (each.state == "skipped" and not pulled)]
        if pulled and not missed:
            return None
        lead = f"was pulled only on {', '.join(pulled)}" if pulled else "was pulled on no node"
        return " ".join([f"{self.model} {lead}.", *(f"Node {each.node} {each.status}." for each in missed)])
