"""The running parts that routes use."""

from dataclasses import dataclass, field

from lmedge_config.schema import Settings
from lmedge_proxy.api.intake import Intake
from lmedge_proxy.api.quotas import Quotas
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.metrics import Metrics
from lmedge_proxy.registry.recorder import Recorder


@dataclass(frozen=True)
class Proxy:
    dispatcher: Dispatcher
    recorder: Recorder
    metrics: Metrics
    simulated: bool = False
    quotas: Quotas = field(default_factory=Quotas)
    intake: Intake = field(default_factory=Intake)

    @property
    def settings(self) -> Settings:
        """Those in force now. A reload replaces them."""
        return self.dispatcher.cluster.settings
