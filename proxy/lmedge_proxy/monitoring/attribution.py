"""What a node's readings say of one request."""

from lmedge_predictors.tag import Tag
from lmedge_proxy.registry.trace import Observations
from lmedge_router.state.node import Node
from lmedge_router.state.resources import Reading

_UNKNOWN = Reading()


class Attribution:
    """It is made when an attempt begins. Only a reading taken while the attempt ran is put down to it."""

    def __init__(self, node: Node, tag: Tag, observed: Observations) -> None:
        self._node, self._tag, self._observed = node, tag, observed
        self._before, self._resident = node.resources, set(node.resident)
        known = node.resources.reading != _UNKNOWN
        observed.resources = node.resources.reading if known else None
        observed.slowdown = round(node.speed.slowdown(tag), 3) if known else None

    def finished(self) -> None:
        resources, tag, observed = self._node.resources, self._tag, self._observed
        if resources is self._before:
            return
        if resources.own_cores and resources.own_cores[0] == tag.key:
            observed.compute_cores = resources.own_cores[1] or None
        # Ollama's own figure for the runner is better, where it has given one.
        observed.memory_bytes = observed.memory_bytes or self._loaded_bytes(resources.reading)

    def _loaded_bytes(self, after: Reading) -> int | None:
        before, weights = self._before.reading, self._tag.weights
        if weights in self._resident or set(self._node.resident) != {*self._resident, weights}:
            return None
        pairs = (
            (before.memory_free_bytes, after.memory_free_bytes),
            (before.gpu_memory_free_bytes, after.gpu_memory_free_bytes),
        )
        taken_bytes = sum(was - left for was, left in pairs if was is not None and left is not None)
        # A fall of less than the file's size means that the reading missed part of the load, or counts it as free.
        return round(taken_bytes) if taken_bytes >= self._tag.file_bytes else None
