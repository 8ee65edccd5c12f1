"""What a report is asked for, and all that it needs of the settings. It holds no URL, header or key."""

import contextlib
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field

from lmedge_config.record_files import RecordError
from lmedge_config.schema import Count, Positive, Routing, Settings

FEWEST_REQUESTS = 30
# A replay takes about 2 ms a request, and a report makes up to thirteen.
USUAL_REQUESTS, MOST_REQUESTS = 500, 20_000


class NodeFacts(Struct, frozen=True):
    name: str
    slots: Count | None = None
    memory_gb: Positive | None = None
    watts: Positive | None = None
    keep_loaded: tuple[str, ...] = ()
    dns: bool = False  # it stands for every node whose name starts with its own and a slash

    def describes(self, node: str) -> bool:
        return node.startswith(f"{self.name}/") if self.dns else node == self.name


class Brief(Struct, frozen=True):
    data_dir: str
    since: float | None = None  # Unix seconds, inclusive
    until: float | None = None  # Unix seconds, exclusive
    nodes: tuple[NodeFacts, ...] = ()
    slots: Count = 1  # of a node that gives none
    routing: Routing = field(default_factory=Routing)
    requests: Annotated[int, Meta(ge=FEWEST_REQUESTS, le=MOST_REQUESTS)] = USUAL_REQUESTS  # the latest so many are used
    drained: tuple[str, ...] = ()  # nodes, which get no advice

    def facts_of(self, node: str) -> NodeFacts | None:
        return next((facts for facts in self.nodes if facts.describes(node)), None)


def brief_of(
    settings: Settings, since: float | None = None, until: float | None = None, requests: int = USUAL_REQUESTS
) -> Brief:
    # `lmedge --help` reads this module's limits, and must not load the server.
    from lmedge_proxy.maintenance.drains import drain_file, records_by_node

    nodes = tuple(
        NodeFacts(node.name, node.slots, node.memory_gb, node.watts, node.keep_loaded, node.dns)
        for node in settings.nodes
    )
    drained: tuple[str, ...] = ()
    with contextlib.suppress(RecordError):
        records = records_by_node(drain_file(Path(settings.data_dir)).read(), settings.nodes)
        drained = tuple(name for name, record in records.items() if record.drained)
    return Brief(settings.data_dir, since, until, nodes, settings.slots, settings.routing, requests, drained)
