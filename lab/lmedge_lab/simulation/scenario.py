"""A cluster and its traffic, ready to run."""

from dataclasses import dataclass, field

from lmedge_config.schema import NodeSettings, Routing
from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.simulation.schema import OffPeriod, Traffic


@dataclass(frozen=True)
class Machine:
    """The truth about one node. The router is told only `settings`."""

    settings: NodeSettings
    tier: str
    device: Device
    tags: tuple[SimulatedTag, ...]
    lte: bool = False
    off: tuple[OffPeriod, ...] = ()
    overhead_s: float = 0.0  # what each request takes besides the node's work and the time for its bytes
    keep_alive_s: dict[str, float] = field(default_factory=dict)  # by tag, where it is not Ollama's default
    loaded_at_start: tuple[SimulatedTag, ...] = ()
    keep_loaded: tuple[SimulatedTag, ...] = ()

    @property
    def name(self) -> str:
        return self.settings.name


@dataclass(frozen=True)
class Scenario:
    name: str
    about: str
    machines: tuple[Machine, ...]
    model: str
    rates: tuple[float, ...]
    requests: int
    warm_up: int
    workload: Traffic
    routing: Routing
    outcome_models: dict[str, str] = field(default_factory=dict)
    """For a tag, the model whose recorded outcomes it takes, where the file names one."""

    @property
    def tags(self) -> tuple[SimulatedTag, ...]:
        """Those that can chat."""
        by_name = {tag.name: tag for machine in self.machines for tag in machine.tags}
        return tuple(tag for _, tag in sorted(by_name.items()) if "completion" in tag.capabilities)
