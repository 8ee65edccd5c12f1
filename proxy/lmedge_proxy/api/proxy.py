"""The running parts that routes use."""

from dataclasses import dataclass

from lmedge_config.schema import Settings
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.metrics import Metrics
from lmedge_proxy.registry.recorder import Recorder


@dataclass(frozen=True)
class Proxy:
    settings: Settings
    dispatcher: Dispatcher
    recorder: Recorder
    metrics: Metrics
    simulated: bool = False
