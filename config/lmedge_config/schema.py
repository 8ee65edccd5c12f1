"""Every setting, with its type, range and default. docs/settings.md explains them."""

from typing import Annotated, Literal

import platformdirs
from msgspec import Meta, Struct, field

from lmedge_config.kinds import Kind
from lmedge_config.open_webui import BUILT_IN_TOOLS

Share = Annotated[float, Meta(ge=0, le=1)]
Positive = Annotated[float, Meta(gt=0)]
Count = Annotated[int, Meta(ge=1)]
Text = Annotated[str, Meta(min_length=1)]
Deadline = Annotated[float, Meta(gt=0, le=1e9)]
Priority = Literal["interactive", "background"]

DEFAULT_ALIASES = {"gpt-3.5*": "auto", "gpt-4*": "auto", "gpt-5*": "auto", "claude-*": "auto"}

BASE_MODELS = ("*[-:_]base", "*[-:_]base[-:_]*", "*[-:]text", "*[-:]text-*", "*[-:]code", "*b-code-*")
NOT_GENERAL_CHAT = (
    *("*guard*", "*shieldgemma*"),
    *("*-ocr*", "*ocr-*", "*ocr:*", "*ocr[0-9]*"),
    *BASE_MODELS,
    "*rerank*",
)


class SettingsError(Exception):
    """A mistake in the settings. The message says where it is and how to mend it."""


ServerKind = Literal["ollama", "llama-server", "llama-swap", "vllm", "lm-studio", "openai"]
Capability = Literal["completion", "tools", "vision", "thinking", "embedding"]


class ModelSettings(Struct, frozen=True):
    """What a server other than Ollama does not tell about one of its models."""

    same_as: Text | None = None
    parameters_b: Annotated[float, Meta(ge=0.001, le=100_000)] | None = None
    quantization: Annotated[str, Meta(min_length=1, max_length=32)] | None = None
    window: Annotated[int, Meta(ge=1, le=100_000_000)] | None = None
    slots: Count | None = None
    capabilities: tuple[Capability, ...] = ()


class NodeSettings(Struct, frozen=True):
    url: Text
    name: str = ""
    slots: Count | None = None
    cores: Positive | None = None
    memory_gb: Positive | None = None
    bandwidth_mbps: Positive | None = None
    watts: Positive | None = None
    headers: dict[str, Text] = field(default_factory=dict)
    ca_file: Text | None = None
    instance: tuple[Text, ...] = ()
    exporter: Text | None = None
    dns: bool = False
    kind: ServerKind | None = None
    models: dict[str, ModelSettings] = field(default_factory=dict)
    keep_loaded: tuple[Text, ...] = ()

    def __hash__(self) -> int:
        return hash((self.url, self.name))

    def __repr__(self) -> str:
        return f"NodeSettings(name={self.name!r})"


class Profile(Struct, frozen=True):
    """What `auto:<name>` means."""

    theta: Share | None = None
    models: tuple[Text, ...] = ("*",)
    priority: Priority | None = None
    deadline_s: Deadline | None = None


DEFAULT_PROFILES = {"best": Profile(theta=0.0), "fast": Profile(theta=0.3), "batch": Profile(priority="background")}


PolicyName = Literal["lmedge", "paper", "bilp", "random", "load-aware", "least-connections"]


class Routing(Struct, frozen=True):
    policy: PolicyName = "lmedge"
    theta: Share = 0.1
    lambda_: Annotated[float, Meta(ge=0)] = field(default=0.5, name="lambda")
    epoch_s: Positive = 10.0
    epochs: Literal["events", "fixed"] | None = None
    solver_s: Positive = 5.0
    energy_weight: Annotated[float, Meta(ge=0)] = 0.0
    task_tokens: Count = 512
    max_wait_s: Positive = 300.0
    background_stall_s: Positive = 3_600.0
    resume: bool = True
    max_context: Annotated[int, Meta(ge=256)] = 32_768
    # With None, each request gets what its own API would do.
    overflow: Literal["error", "drop_oldest"] | None = None
    embedding_overflow: Literal["error", "cut"] | None = None
    exclude: tuple[Text, ...] = NOT_GENERAL_CHAT
    profiles: dict[str, Profile] = field(default_factory=dict)
    optional_tools: tuple[Text, ...] = BUILT_IN_TOOLS
    like: dict[str, Text] = field(default_factory=dict)
    prefer: dict[Kind, tuple[Text, ...]] = field(default_factory=dict)
    avoid: dict[Kind, tuple[Text, ...]] = field(default_factory=dict)


class RegistrySettings(Struct, frozen=True):
    store_text: bool = False
    store_users: bool = False
    max_traces: Count = 200_000
    max_age_days: Positive | None = None


class LearningSettings(Struct, frozen=True):
    retrain_traces: Annotated[int, Meta(ge=0)] = 200
    probe_s: Annotated[float, Meta(ge=0)] = 15.0
    auto_profile: bool = False
    idle_s: Annotated[float, Meta(gt=0, le=86_400)] = 60.0


class CacheSettings(Struct, frozen=True):
    enabled: bool = False
    max_mb: Positive = 32.0
    max_age_s: Positive = 3_600.0


class ResponseSettings(Struct, frozen=True):
    max_mb: Annotated[float, Meta(ge=0)] = 64.0
    max_age_s: Positive = 21_600.0


class Queries(Struct, frozen=True):
    """PromQL in place of the presets'."""

    cpu_free: Text | None = None
    cores: Text | None = None
    gpu_free: Text | None = None
    memory_free_bytes: Text | None = None
    gpu_memory_free_bytes: Text | None = None
    network_bytes_s: Text | None = None


class Monitoring(Struct, frozen=True):
    prometheus: Text | None = None
    headers: dict[str, Text] = field(default_factory=dict)
    ca_file: Text | None = None
    interval_s: Annotated[float, Meta(ge=0.1, le=600)] = 10.0
    window_s: Annotated[float, Meta(ge=0.1, le=600)] = 60.0
    stale_s: Annotated[float, Meta(ge=0.1, le=600)] = 60.0
    label: Text = "instance"
    presets: tuple[Literal["node_exporter", "cadvisor", "dcgm"], ...] = ("node_exporter", "cadvisor", "dcgm")
    queries: Queries = field(default_factory=Queries)

    def __repr__(self) -> str:
        return f"Monitoring(presets={self.presets})"


class Timeouts(Struct, frozen=True):
    connect_s: Positive = 5.0
    first_token_s: Positive = 60.0
    token_gap_s: Positive = 60.0
    unmeasured_s: Positive = 600.0
    heartbeat_s: Positive = 10.0
    slow_client_s: Positive = 60.0
    drain_s: Annotated[float, Meta(ge=0)] = 30.0


class Limits(Struct, frozen=True):
    waiting: Count = 5_000
    buffer_mb: Positive = 256.0
    body_mb: Positive = 64.0
    nesting: Annotated[int, Meta(ge=8, le=200)] = 100
    messages: Count = 10_000
    tools: Count = 1_024
    images: Count = 256
    inputs: Count = 20_000


class Access(Struct, frozen=True):
    allow_no_keys: bool = False
    origins: tuple[Text, ...] = ()
    hosts: tuple[Text, ...] = ()
    metrics_key: Text | None = None
    cloud_models: bool = False

    def __repr__(self) -> str:
        return f"Access(origins={self.origins}, hosts={self.hosts})"


class Key(Struct, frozen=True):
    name: Text
    key: Text
    admin: bool = False
    requests_per_minute: Positive | None = None
    concurrency: Count | None = None
    models: tuple[Text, ...] = ("*",)
    theta: Share | None = None
    priority: Priority | None = None
    deadline_s: Deadline | None = None

    def __repr__(self) -> str:
        return f"Key(name={self.name!r}, admin={self.admin})"


class Settings(Struct, frozen=True):
    nodes: tuple[NodeSettings, ...] = ()
    slots: Count = 1
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 11_500
    data_dir: Text = field(default_factory=lambda: platformdirs.user_data_dir("lmedge", appauthor=False))
    redis: Text | None = None
    redis_prefix: Text = "lmedge"
    workers: Annotated[int, Meta(ge=1, le=64)] = 1
    discovery_s: Positive = 3.0
    log_format: Literal["text", "json"] = "text"
    routing: Routing = field(default_factory=Routing)
    registry: RegistrySettings = field(default_factory=RegistrySettings)
    learning: LearningSettings = field(default_factory=LearningSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)
    responses: ResponseSettings = field(default_factory=ResponseSettings)
    monitoring: Monitoring = field(default_factory=Monitoring)
    timeouts: Timeouts = field(default_factory=Timeouts)
    limits: Limits = field(default_factory=Limits)
    access: Access = field(default_factory=Access)
    aliases: dict[str, str] = field(default_factory=dict)
    keys: tuple[Key, ...] = ()
    version: Count = 1
