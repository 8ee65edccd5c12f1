"""Every key of a scenario file, with its type, range and default. The docstrings become docs/reference/scenarios.md."""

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
    """A time in which a node is off."""

    from_s: Seconds
    """When it goes off."""
    to_s: Seconds | None = None
    """When it comes back. Without this it stays off."""
    every_s: Annotated[float, Meta(ge=1, le=100_000_000)] | None = None
    """The period repeats this often."""


class NodeGroup(Struct, frozen=True):
    """Equal nodes. What is left out comes from the group of that name in the scenario extended, or the preset."""

    name: Text
    """The group's name."""
    device: Text | None = None
    """A preset. Without one, the three rates are required. `ollama run --verbose` measures them."""
    count: Annotated[int, Meta(ge=0, le=1_000)] | None = None
    """How many nodes it has. The default is 1, and 0 removes the group."""
    tier: Text | None = None
    """Utilisation is reported by tier. The default is the name."""
    tags: tuple[Text, ...] = ()
    """Any Ollama names."""
    decode_gb_s: Figure | None = None
    """Tokens a second, times the file's GB."""
    prefill_rate: Figure | None = None
    """Prompt tokens a second, times billions of parameters."""
    load_gb_s: Figure | None = None
    """How fast a model's file is loaded."""
    memory_gb: Figure | None = None
    """Its memory for models. Without a preset it is unlimited."""
    gpu: bool | None = None
    """Whether models run on a GPU."""
    max_resident: Few | None = None
    """As `OLLAMA_MAX_LOADED_MODELS`. Without a preset it is 3."""
    default_window: Window | None = None
    """As `OLLAMA_CONTEXT_LENGTH`. The default is 4,096."""
    slots: Few | None = None
    """As `OLLAMA_NUM_PARALLEL`. The default is 1."""
    cores: Figure | None = None
    """As in the settings."""
    watts: Figure | None = None
    """As in the settings."""
    bandwidth_mbps: Figure | None = None
    """As in the settings. Without it, bytes take no time."""
    lte: bool | None = None
    """Replay an LTE trace from `--data`, from a random offset. The router is told only its mean. The traces are in
    `lte_traces.csv.gz` or `devices/lte_traces.csv.gz`, with a row for each second and the columns `trace`, `dl_kbps`
    and `state`. Rows in state `I` (idle) are left out.
    """
    off: tuple[OffPeriod, ...] = ()


class TagFigures(Struct, frozen=True):
    """Facts about a tag, by its name. They beat the built-in ones, which beat what the name says."""

    file_gb: Figure | None = None
    """The size of its file."""
    billions: Figure | None = None
    """Its parameters."""
    quantization: Text | None = None
    """Such as `Q4_K_M`."""
    context_limit: Window | None = None
    """Its largest window."""
    outcomes: Text | None = None
    """The model in `--data` whose outcomes it takes. By default `gemma2:2b` takes those of `gemma2-2b`, and so on,
    unless it is quantized more coarsely than Q4.
    """


class Traffic(Struct, frozen=True):
    """What the users do."""

    arrivals: Text = "poisson"
    """Or a CSV file, gzipped or not, with a column `t_s`. Each seed takes a run of its gaps, stretched to the rate."""
    turns: Few = 1
    """In each conversation. A later turn carries the whole history."""
    think_s: Seconds = 30.0
    """The mean of the random pause between an answer and the next turn."""
    users: Annotated[int, Meta(ge=1, le=1_000_000)] = 1
    """Each conversation belongs to one of them at random."""
    titles: bool = False
    """Open WebUI's request for a title follows each first answer."""


class ScenarioFile(Struct, frozen=True):
    """A scenario describes a cluster and its traffic to `lmedge simulate`, which runs LMEdge's own policies and
    predictors on it in simulated time. This one asks what `home` would do without its Pis, and with a laptop that
    leaves for part of each hour:

    ```yaml
    extends: home
    nodes:
      - {name: pi-5, count: 0}
      - {name: laptop, device: m4, tags: [gemma2:9b], off: [{from_s: 600, to_s: 1800, every_s: 3600}]}
    workload: {turns: 3, users: 4, titles: true}
    ```

    A simulated node loads one model at a time, evicts in Ollama's order, unloads after five idle minutes, reloads for
    another window, and refuses a model larger than its memory. Its times are:

    ```
    load    = file GB / load_gb_s
    prefill = uncached tokens × billions of parameters / prefill_rate        a token is 3.6 characters
    decode  = tokens × file GB / decode_gb_s × (1 + 0.35 × other streams)
    ```

    The simulator has these limits:

    - Speeds have no noise, no thermal throttling, and no slowing as the context grows. A model is never split between
      GPU and CPU.
    - The cost of another stream comes from GPUs and one large Arm server, and is likely too low for small CPUs.
    - Transfers have no latency and do not share a link. Planning takes no time, which flatters `bilp`.
    - The router learns at once that a node has gone off, and a stream on that node is not resumed. Probes of slow
      nodes, retraining and the pause before a retry are left out.
    - A later turn is a new question: the history costs time, and does not change the answer.
    """

    extends: Text | None = None
    """The scenario that this one changes: a built-in name, or a path from this file."""
    about: str = ""
    """A line for the report."""
    nodes: tuple[NodeGroup, ...] = ()
    tags: dict[str, TagFigures] = field(default_factory=dict)
    memory: Literal["known", "unknown", "unlimited"] = "known"
    """With `unknown` the router is not told the nodes' memory, and with `unlimited` memory never binds."""
    model: Text = "auto"
    """What the requests ask for."""
    rates: tuple[Rate, ...] = (0.1,)
    """Requests a second, counting every turn of a conversation and no titles."""
    requests: Annotated[int, Meta(ge=1, le=1_000_000)] = 1_000
    """How many a run has, counted in the same way."""
    warm_up: Annotated[int, Meta(ge=0, le=100)] = 3
    """Requests that each tag on each node gets before the run, so that speeds are learned. The cluster then rests until
    every model has unloaded. 0 starts with no knowledge.
    """
    workload: Traffic = field(default_factory=Traffic)
    routing: Routing = field(default_factory=Routing)
    """As in the settings."""
    version: Count = 1
    """The version of the file's format."""
