"""The cluster as it stands, for the status route and the terminal."""

from collections import Counter
from collections.abc import Sequence

from msgspec import Struct

from lmedge_config.addresses import redacted
from lmedge_config.model_names import tag_key
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement


class TagStatus(Struct):
    name: str
    digest: str
    in_auto: bool
    parameters: int
    quantization: str
    file_bytes: int
    capabilities: list[str]
    context_limit: int
    resident_window: int | None
    decode_tokens_s: float | None  # None until this tag has run on this node
    benched: str | None = None  # why its circuit breaker is open
    embedding_tokens_s: float | None = None  # None until this tag has embedded on this node
    slots: int = 1  # the requests that it runs at once
    is_sized: bool = True  # otherwise `parameters` and `file_bytes` are only those of a usual model
    served_as: str | None = None  # its id on a server other than Ollama


class ResourceStatus(Struct, frozen=True):
    """None is unknown."""

    cpu_free: float | None = None
    gpu_free: float | None = None
    memory_free_bytes: float | None = None
    network_bytes_s: float | None = None
    bandwidth_bytes_s: float | None = None
    gpu_memory_free_bytes: float | None = None
    # The shares that our own requests do not account for.
    others_cpu: float | None = None
    others_gpu: float | None = None


class NodeStatus(Struct):
    name: str
    url: str
    healthy: bool
    fault: str | None
    version: str
    slots: int
    running: int
    decode_gb_s: float | None
    tags: list[TagStatus]
    benched: str | None = None  # why its circuit breaker is open
    embedding: bool = False  # a piece is running, which takes none of the slots
    resources: ResourceStatus = ResourceStatus()
    kind: str | None = None  # of server; None until it has been recognised
    stream_cost: float | None = None  # what each other stream adds to a stream's time, if the node has several slots
    drained: bool = False
    keep_loaded: tuple[str, ...] = ()

    @property
    def usable(self) -> bool:
        return self.healthy and not self.drained


class Status(Struct):
    version: str
    simulated: bool
    ready: bool
    policy: str
    buffer: str
    waiting: int
    running: int
    faults: list[str]
    trained: dict[str, str]  # the library of each trained model in use
    nodes: list[NodeStatus]
    # Pieces of batches, which `waiting` and `running` leave out.
    embeddings_waiting: int = 0
    embeddings_running: int = 0
    theta: float | None = None
    degraded: bool = False  # Redis is away
    replicas: int = 1


def node_statuses(
    cluster: Cluster, running: Sequence[Placement] = (), pieces: Sequence[Placement] = ()
) -> list[NodeStatus]:
    streams, embedding = Counter(placement.node for placement in running), {piece.node for piece in pieces}
    general = cluster.names.general
    return [_node_status(node, streams[name], name in embedding, general) for name, node in cluster.nodes.items()]


def resource_status(node: Node) -> ResourceStatus:
    resources, reading = node.resources, node.resources.reading
    return ResourceStatus(
        cpu_free=reading.cpu_free,
        gpu_free=reading.gpu_free,
        memory_free_bytes=reading.memory_free_bytes,
        network_bytes_s=reading.network_bytes_s,
        bandwidth_bytes_s=node.bandwidth_bytes_s,
        gpu_memory_free_bytes=reading.gpu_memory_free_bytes,
        others_cpu=None if reading.cpu_free is None else round(resources.others_cpu, 4),
        others_gpu=None if reading.gpu_free is None else round(resources.others_gpu, 4),
    )


def _node_status(node: Node, running: int, embedding: bool, general: Sequence[str]) -> NodeStatus:
    tags = [
        TagStatus(
            name=tag.name,
            digest=tag.digest,
            in_auto=tag.key in general,
            parameters=round(tag.parameters),
            quantization=tag.quantization,
            file_bytes=tag.file_bytes,
            capabilities=sorted(tag.capabilities),
            context_limit=tag.context_limit if node.traits_of(tag).sets_window else node.default_window(tag),
            resident_window=resident.window if (resident := node.resident.get(tag.weights)) else None,
            decode_tokens_s=round(node.speed.rates(tag).decode_tokens_s, 1) if node.speed.decode.knows(tag) else None,
            benched=node.breaker.reason(tag.key),
            embedding_tokens_s=round(node.embedding.tokens_s(tag) or 0, 1) if node.embedding.knows(tag) else None,
            slots=node.slots_of(tag),
            served_as=None if (served := node.traits_of(tag).served) is None else tag.weights,
            is_sized=served is None or served.is_described or tag.key in general,
        )
        for _, tag in sorted(node.tags.items())
    ]
    return NodeStatus(
        name=node.name,
        url=redacted(node.settings.url),
        healthy=node.healthy,
        fault=node.fault,
        version=node.version,
        slots=node.slots,
        running=running,
        decode_gb_s=node.speed.decode.typical and round(node.speed.decode.typical, 2),
        tags=tags,
        benched=node.breaker.reason(WHOLE_NODE),
        embedding=embedding,
        resources=resource_status(node),
        kind=node.kind or node.settings.kind,
        drained=node.drained,
        keep_loaded=tuple(map(tag_key, node.settings.keep_loaded)),
        stream_cost=node.speed.batching.cost if node.slots > 1 else None,
    )
