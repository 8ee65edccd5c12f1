"""The cluster as it stands, for the status route and the terminal."""

from collections import Counter
from collections.abc import Sequence

from msgspec import Struct

from lmedge_config.addresses import redacted
from lmedge_router.bench import WHOLE_NODE
from lmedge_router.cluster import Cluster
from lmedge_router.node import Node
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
    benched: str | None = None  # why
    embedding_tokens_s: float | None = None  # None until this tag has embedded on this node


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
    benched: str | None = None  # why
    embedding: bool = False  # a piece is running, which takes none of the slots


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


def node_statuses(
    cluster: Cluster, running: Sequence[Placement] = (), pieces: Sequence[Placement] = ()
) -> list[NodeStatus]:
    streams, embedding = Counter(placement.node for placement in running), {piece.node for piece in pieces}
    general = cluster.names.general
    return [_node_status(node, streams[name], name in embedding, general) for name, node in cluster.nodes.items()]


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
            context_limit=tag.context_limit,
            resident_window=resident.window if (resident := node.resident.get(tag.weights)) else None,
            decode_tokens_s=round(node.speed.rates(tag).decode_tokens_s, 1) if node.speed.decode.knows(tag) else None,
            benched=node.bench.reason(tag.key),
            embedding_tokens_s=round(node.embedding.tokens_s(tag) or 0, 1) if node.embedding.knows(tag) else None,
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
        benched=node.bench.reason(WHOLE_NODE),
        embedding=embedding,
    )
