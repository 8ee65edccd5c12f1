"""Every key of a scenario file, with its type, range and default. docs/simulation.md explains them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from lmedge_config.schema import Count, Routing, Text
from lmedge_lab import devices

PRESETS = {
    "rtx-3060": devices.RTX_3060,
    "m4": devices.M4,
    "n150": devices.N150,
    "pi-5": devices.PI_5,
    "pi-4": devices.PI_4,
    "jetson-nano": devices.JETSON_NANO,
    "vm-large": devices.VM_LARGE,
    "vm-medium": devices.VM_MEDIUM,
    "vm-small": devices.VM_SMALL,
}

# The bounds keep a slip of the keyboard from becoming a run that never ends.
Figure = Annotated[float, Meta(ge=0.001, le=1_000_000)]
Seconds = Annotated[float, Meta(ge=0, le=100_000_000)]
Rate = Annotated[float, Meta(ge=0.0001, le=10_000)]
Few = Annotated[int, Meta(ge=1, le=1_000)]
Window = Annotated[int, Meta(ge=256, le=10_000_000)]


class OffPeriod(Struct, frozen=True):
    from_s: Seconds
    to_s: Seconds | None = None
    every_s: Annotated[float, Meta(ge=1, le=100_000_000)] | None = None


class NodeGroup(Struct, frozen=True):
    """Equal nodes. What is left out comes from the group of that name in the scenario extended, or the preset."""

    name: Text
    device: Text | None = None
    count: Annotated[int, Meta(ge=0, le=1_000)] | None = None
    tier: Text | None = None
    tags: tuple[Text, ...] = ()
    decode_gb_s: Figure | None = None
    prefill_rate: Figure | None = None
    load_gb_s: Figure | None = None
    memory_gb: Figure | None = None
    gpu: bool | None = None
    max_resident: Few | None = None
    default_window: Window | None = None
    slots: Few | None = None
    cores: Figure | None = None
    watts: Figure | None = None
    bandwidth_mbps: Figure | None = None
    lte: bool | None = None
    off: tuple[OffPeriod, ...] = ()


class TagFigures(Struct, frozen=True):
    file_gb: Figure | None = None
    billions: Figure | None = None
    quantization: Text | None = None
    context_limit: Window | None = None
    outcomes: Text | None = None


class Traffic(Struct, frozen=True):
    arrivals: Text = "poisson"
    turns: Few = 1
    think_s: Seconds = 30.0
    users: Annotated[int, Meta(ge=1, le=1_000_000)] = 1
    titles: bool = False


class ScenarioFile(Struct, frozen=True):
    extends: Text | None = None
    about: str = ""
    nodes: tuple[NodeGroup, ...] = ()
    tags: dict[str, TagFigures] = field(default_factory=dict)
    memory: Literal["known", "unknown", "unlimited"] = "known"
    model: Text = "auto"
    rates: tuple[Rate, ...] = (0.1,)
    requests: Annotated[int, Meta(ge=1, le=1_000_000)] = 1_000
    warm_up: Annotated[int, Meta(ge=0, le=100)] = 3
    workload: Traffic = field(default_factory=Traffic)
    routing: Routing = field(default_factory=Routing)
    version: Count = 1
