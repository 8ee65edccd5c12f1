"""Every setting, with its type, range and default. The docstrings become docs/reference/settings.md."""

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
    """What a server other than Ollama does not tell about one of its models. Each key of `models` is an id on that
    server, or a pattern.
    """

    same_as: Text | None = None
    """The tag that it is, such as `qwen3:8b`. It then answers to that name."""
    parameters_b: Annotated[float, Meta(ge=0.001, le=100_000)] | None = None
    """Its parameters, in billions. The default is from the server or the name."""
    quantization: Annotated[str, Meta(min_length=1, max_length=32)] | None = None
    """Such as `Q4_K_M` or `BF16`. The default is from the server or the name."""
    window: Annotated[int, Meta(ge=1, le=100_000_000)] | None = None
    """The most tokens of prompt and answer together. A smaller window that the server tells still holds."""
    slots: Count | None = None
    """How many answers it writes at once. The default is `nodes.slots`."""
    capabilities: tuple[Capability, ...] = ()
    """All that it can do. A model that does not embed needs no `completion`. The default is from the server or the
    name.
    """


class NodeSettings(Struct, frozen=True):
    """An entry of `nodes` is an address, or has these keys. A limit that is not set does not bind.

    On a reload, a new node gets work once it has listed its tags, and a removed one finishes its streams. A node keeps
    its measured speeds through any change.
    """

    url: Text
    """`pi`, `pi:11434`, `http://10.0.0.5/v1`, `[fd00::5]` and `https://edge.example/ollama` all work. The port defaults
    to 11434, or to 443 for HTTPS. `user:password@` is sent as basic authentication, and never shown.
    """
    name: str = ""
    """Its name in replies, traces and metrics. The default is its host and port. A node that gets a new name and keeps
    its URL keeps its drain, speeds, traces and usage, unless another node now has the old name.
    """
    slots: Count | None = None
    """How many answers it writes at once. The default is what the server tells, or else `slots`. Ollama does not tell,
    so match its `OLLAMA_NUM_PARALLEL`. With a higher number, requests queue inside Ollama, where they cannot be moved.
    Ollama runs `mllama`, `qwen3vl`, `qwen35`, `qwen3next`, `lfm2` and `nemotron_h` models one request at a time in any
    case, so such a tag takes one slot at most.
    """
    cores: Positive | None = None
    """Its processor cores. A second model starts beside a running one only if both fit."""
    memory_gb: Positive | None = None
    """Its memory for models, in 10⁹ bytes. A tag or window that needs more is never sent there.

    Without it, LMEdge learns from a load that runs out of memory. Models of that size and above are then kept off the
    node for five minutes, and four times as long after each further failure, up to a day. A request with no other
    candidate is still sent, except for a minute after a repeated failure. A restart forgets this.
    """
    bandwidth_mbps: Positive | None = None
    """The link's speed, in megabits a second. Without it, uploads of 1 MiB or more that take at least 0.1 s are timed,
    and the best of the last five holds for 10 minutes. Socket buffers hide part of each upload, so that estimate errs
    high.
    """
    watts: Positive | None = None
    """Its power under load, for `routing.energy_weight`. The default is the mean of the nodes that give it."""
    headers: dict[str, Text] = field(default_factory=dict)
    """Headers for the server or a gateway in front of it, such as `{Authorization: "Bearer ${TOKEN}"}`. They are never
    shown.
    """
    ca_file: Text | None = None
    """The certificate of an HTTPS node, or of its authority. The default is the system's trust store."""
    instance: tuple[Text, ...] = ()
    """The value of `monitoring.label` on its series, or a list of them. One without a port matches any port, and
    `localhost`, `127.0.0.1` and `::1` match each other. The default is the node's host or name.
    """
    exporter: Text | None = None
    """Its node exporter, such as `pi:9100`, to be read directly and not through Prometheus."""
    dns: bool = False
    """The entry stands for every address of its name, such as the pods of a headless Service. The URL
    `dns+http://name:11434` says the same, also in `--node`.

    - Each node is named after the entry and its address, as in `gpu/10.1.2.3`, and has the entry's other settings.
    - If the name has no address, it has no nodes. If the resolver fails or takes over 2 s, the last addresses stay, and
      the status shows a fault.
    - Of a name with IPv4 and IPv6 addresses, only the IPv4 ones are used. An address that is also listed by hand, or by
      an earlier entry, belongs to that entry.
    - Nodes are reached by address, so HTTPS and `instance` are refused. An `exporter` must have the entry's host, and
      is read at each address.
    """
    kind: ServerKind | None = None
    """The kind of server. It is recognised by itself, unless a gateway hides it."""
    models: dict[str, ModelSettings] = field(default_factory=dict)
    keep_loaded: tuple[Text, ...] = ()
    """Tags to keep in memory, the most wanted first. LMEdge asks Ollama to keep each for an hour and renews that, so
    the node lets go within an hour of LMEdge or the setting being gone. A model in the way is evicted, however long it
    was to be kept.

    - A load begins once the node has been idle for a second, and is given up if a request needs the node for another
      model. A tag that a user has loaded keeps its own time, and is loaded again after that.
    - If the load could evict another model, the node must have been idle for 10 s. Each such eviction triples that, up
      to 5 minutes, so that a user who keeps coming back is left alone.
    - If the tags do not all fit, the first are kept. LMEdge knows that from `memory_gb`, or once two loads in a row
      have evicted a kept tag. It tries again after an hour, and the status says so meanwhile.
    """

    def __hash__(self) -> int:
        return hash((self.url, self.name))

    def __repr__(self) -> str:
        return f"NodeSettings(name={self.name!r})"


class Profile(Struct, frozen=True):
    """Each key `NAME` adds the model name `auto:NAME`. Built in are `best` (θ is 0), `fast` (θ is 0.3) and `batch`
    (background work).
    """

    theta: Share | None = None
    """The profile's θ. The default is `routing.theta`."""
    models: tuple[Text, ...] = ("*",)
    """Patterns of the tags that it may use, even those in `routing.exclude`. The default is what `auto` uses."""
    priority: Priority | None = None
    """With `background`, its requests give way to chats."""
    deadline_s: Deadline | None = None
    """The deadline of a request that gives none."""


DEFAULT_PROFILES = {"best": Profile(theta=0.0), "fast": Profile(theta=0.3), "batch": Profile(priority="background")}


PolicyName = Literal["lmedge", "paper", "bilp", "random", "load-aware", "least-connections"]


class Routing(Struct, frozen=True):
    """How a request's tag and node are chosen."""

    policy: PolicyName = "lmedge"
    """Also `--policy` and `LMEDGE_POLICY`. All policies keep the candidates, the accuracy floor, the limits, deadlines
    and tool calls. Only `lmedge` has priorities, turns and preemption, and counts the queue against a deadline.

    - `paper` is the paper's Algorithm 1: the shortest request first, on the quickest candidate that is free now.
    - `bilp` is the paper's exact program, solved by HiGHS in a thread. It and `paper` charge memory and compute for
      each request, not for each running model.
    - `random` draws a node, and waits for it.
    - `load-aware` takes the node with the least share of its slots in use, and its quickest tag.
    - `least-connections` takes the most accurate tag, on the node with the fewest requests.
    """
    theta: Share = 0.1
    """θ, the share of the best predicted accuracy that may be given up for speed."""
    lambda_: Annotated[float, Meta(ge=0)] = field(default=0.5, name="lambda")
    """λ, the weight of congestion: how much a node's other streams slow its link, and how much more a wait costs on a
    busy node.
    """
    epoch_s: Positive = 10.0
    """The length of a fixed epoch, and the longest that any other lasts."""
    epochs: Literal["events", "fixed"] | None = None
    """Whether an epoch ends only every `epoch_s`, or also when a request arrives or ends. The default is `fixed` for
    `paper` and `bilp`, and otherwise `events`.
    """
    solver_s: Positive = 5.0
    """The time limit of `bilp`'s solver. Past it, the better of its best plan so far and `paper`'s is used."""
    energy_weight: Annotated[float, Meta(ge=0)] = 0.0
    """Seconds that a joule is worth. At 0.01, a request may take 1 s longer to save 100 J."""
    task_tokens: Count = 512
    """The most tokens for Open WebUI's titles, tags and other tasks, which also run with thinking off."""
    max_wait_s: Positive = 300.0
    """A request that has waited this long gets 503, unless it is background work. For a batch of embeddings, only time
    in which none of it is running counts.
    """
    background_stall_s: Positive = 3_600.0
    """Background work waits until no answer has begun or ended, on any node, for this long."""
    resume: bool = True
    """Whether a stream whose node fails is finished on another."""
    max_context: Annotated[int, Meta(ge=256)] = 32_768
    """The largest window, in tokens, that LMEdge asks a node to load."""
    overflow: Literal["error", "drop_oldest"] | None = None
    """What becomes of a conversation that fits no window. `drop_oldest` drops whole turns, keeps the system messages
    and the last turn, and says so in the reply. By default each request gets what its own API would do: `/api/chat`
    shortens unless `truncate` is false, `/v1/responses` shortens with `truncation: auto`, and the rest get 400.
    """
    embedding_overflow: Literal["error", "cut"] | None = None
    """What becomes of a text to embed that fits no window. `cut` embeds its start, and says so in the reply. By default
    Ollama's routes cut and `/v1/embeddings` gives 400. A request's own `truncate` wins.

    Ollama takes 2,048 tokens an input by default. Before it cuts, LMEdge raises `num_ctx` and `num_batch` up to the
    model's limit, `routing.max_context`, the node's memory and the client's own values. That reloads the model.
    """
    exclude: tuple[Text, ...] = NOT_GENERAL_CHAT
    """Patterns of tags that `auto` leaves out, such as `"*-base*"`. The default has guard, OCR, reranking and base
    models, and a list of your own replaces it.
    """
    profiles: dict[str, Profile] = field(default_factory=dict)
    optional_tools: tuple[Text, ...] = BUILT_IN_TOOLS
    """Names of tools that do not restrict the choice of tag, and are left out for a tag without tool support. The
    default has Open WebUI's built-in tools, and `search_tools` and `call_tool`, behind which its tool search hides the
    others. If that hides tools of your own, set `[]`.
    """
    like: dict[str, Text] = field(default_factory=dict)
    """For a tag or pattern, the known model to rate it as. With no size in that name, each tag keeps its own. Labels
    still correct the rating. An unknown model is an error.
    """
    prefer: dict[Kind, tuple[Text, ...]] = field(default_factory=dict)
    """For a kind of prompt, the tags or patterns that `auto` uses whenever one can answer, however busy they are. θ
    then applies among those alone. A model's name stands for all its tags. A name that matches no usable tag is
    reported by `lmedge check`, `status` and `models`.
    """
    avoid: dict[Kind, tuple[Text, ...]] = field(default_factory=dict)
    """For a kind of prompt, the tags or patterns that `auto` uses only when no other can answer."""


class RegistrySettings(Struct, frozen=True):
    """What is kept of past requests."""

    store_text: bool = False
    """Keep prompts and answers in traces. Images are never kept."""
    store_users: bool = False
    """Keep the user's id in traces, for `lmedge usage --by user`. A client can claim any id."""
    max_traces: Count = 200_000
    """The oldest traces go first, each time a thousandth of this number is new. Labelled traces are counted apart, up
    to the same number, so that traffic displaces none.
    """
    max_age_days: Positive | None = None
    """Older traces go."""


class LearningSettings(Struct, frozen=True):
    """What the server measures and trains by itself."""

    retrain_traces: Annotated[int, Meta(ge=0)] = 200
    """Train again after this many new traces or labels, or after a tenth of the registry if that is more. Training runs
    at low priority, for at most a twentieth of the time. 0 never trains.
    """
    probe_s: Annotated[float, Meta(ge=0)] = 15.0
    """How long a node that has fallen below 70% of its own best speed is idle before a probe measures it again. Any
    other node that is slower than the fastest waits 16 times as long, and must have a model loaded. The wait doubles
    each time that nothing has changed. Such a probe is dropped as soon as a chat has to wait. 0 sends no probes, not
    even a new node's first.
    """
    auto_profile: bool = False
    """Ask the first 72 built-in questions of each tag that `auto` may use and that has no answers from `lmedge
    profile`. Also `--auto-profile` and `LMEDGE_AUTO_PROFILE`.

    A user's request cancels the quiz at once, though that user may find their model unloaded. The quiz gives way to
    `lmedge profile` and `lmedge forget`, and leaves a tag alone after three tries that fail. Among replicas with
    separate data folders, turn it on in one.
    """
    idle_s: Annotated[float, Meta(gt=0, le=86_400)] = 60.0
    """How long the cluster has had no request before that quiz begins or goes on. The time doubles, up to 64 times,
    after each try that is interrupted before any result. Requests that go around LMEdge are not seen.
    """


class CacheSettings(Struct, frozen=True):
    """The answer cache, which is in memory only."""

    enabled: bool = False
    """Give a request at temperature 0 the answer of an identical earlier one from the same key. The reply has
    `lmedge.cached`. A prompt of over 1 MB is not cached, and answers end with their tag's digest.
    """
    max_mb: Positive = 32.0
    """The least recently used answers go first."""
    max_age_s: Positive = 3_600.0
    """How long an answer is kept."""


class ResponseSettings(Struct, frozen=True):
    """The recent responses that `previous_response_id` and `item_reference` can refer to. They are kept with their
    prompts, in memory only, for the key that asked.
    """

    max_mb: Annotated[float, Meta(ge=0)] = 64.0
    """When this is full, the key that holds most gives way. 0 keeps none."""
    max_age_s: Positive = 21_600.0
    """How long after its last use a response is kept."""


class Queries(Struct, frozen=True):
    """PromQL in place of the presets', as for a Jetson, whose exporters share no names. Each must give one series for
    each node, with `monitoring.label`. The age of its samples is checked only by a Prometheus that takes the
    `lookback_delta` parameter.
    """

    cpu_free: Text | None = None
    """The idle share of the CPU, from 0 to 1."""
    cores: Text | None = None
    """The number of cores."""
    gpu_free: Text | None = None
    """The idle share of the GPUs, from 0 to 1."""
    memory_free_bytes: Text | None = None
    """Available system memory."""
    gpu_memory_free_bytes: Text | None = None
    """Free GPU memory."""
    network_bytes_s: Text | None = None
    """Bytes received and sent in a second."""


class Monitoring(Struct, frozen=True):
    """Reading what other programs use on the nodes. Nothing is read until `monitoring.prometheus` or a `nodes.exporter`
    is set. A result that is empty, out of range or stale is unknown, and what is unknown does not bind. A source that
    fails never stops serving: the log, the status and `lmedge check` report it.

    LMEdge takes its own requests off each reading, and ignores other use under 10%. On a node that it keeps busy for
    over 60% of the window the two cannot be told apart, and measured speeds take over. Embeddings are placed without
    readings. Other programs' use has these effects:

    - CPU or GPU: tags on that processor are predicted to be 1 / (1 − 0.8 × share) times slower. This is a rule of
      thumb, not a measurement. A second model starts only if it fits in the cores left.
    - Memory: a load that does not fit in free memory, plus that of resident models, goes to another candidate if there
      is one. On a GPU node this binds only if GPU memory is read too. Linux counts mapped weights as available, so the
      room can be overstated.
    - Network: it is taken off the node's bandwidth, down to a tenth.
    """

    prometheus: Text | None = None
    """Its URL. The port defaults to 9090, or to 443 for HTTPS. `user:password@` is sent as basic authentication."""
    headers: dict[str, Text] = field(default_factory=dict)
    """Headers for Prometheus. They are never shown."""
    ca_file: Text | None = None
    """The certificate, or its authority's, of Prometheus and of exporters on HTTPS."""
    interval_s: Annotated[float, Meta(ge=0.1, le=600)] = 10.0
    """How often the nodes are read."""
    window_s: Annotated[float, Meta(ge=0.1, le=600)] = 60.0
    """What Prometheus averages rates over. Make it four scrape intervals: with under two there is no rate. A preset's
    rate is unknown until the machine has been scraped for this long.
    """
    stale_s: Annotated[float, Meta(ge=0.1, le=600)] = 60.0
    """An older sample is unknown."""
    label: Text = "instance"
    """The label that tells nodes apart. A result without it is a fault."""
    presets: tuple[Literal["node_exporter", "cadvisor", "dcgm"], ...] = ("node_exporter", "cadvisor", "dcgm")
    """The exporters to look for. The first that has a quantity gives it. `node_exporter` and `cadvisor` give CPU,
    memory and network, and `dcgm` gives the GPU and its memory.
    """
    queries: Queries = field(default_factory=Queries)

    def __repr__(self) -> str:
        return f"Monitoring(presets={self.presets})"


class Timeouts(Struct, frozen=True):
    """Time in which LMEdge itself is suspended counts towards no limit."""

    connect_s: Positive = 5.0
    """To connect to a node."""
    first_token_s: Positive = 60.0
    """How long a node may be silent before the first token, on top of an allowance for the load and for reading the
    prompt. Each allowance is four times the predicted time. A load gets at least the file at 10 MB/s, and a speed that
    was never measured is taken as half a Raspberry Pi 4's.

    After one timeout, a request's limits are doubled. If another node could serve it, a silent node that also fails its
    polls is given up 5 s after it is found down, or 30 s during a load.
    """
    token_gap_s: Positive = 60.0
    """How long a node may be silent between tokens. Ollama is silent through a whole tool call, so a request with tools
    gets four times the time to write `max_tokens`, or else to fill the window, on top of both limits.
    """
    unmeasured_s: Positive = 600.0
    """The largest allowance that does not rest on a measured speed."""
    heartbeat_s: Positive = 10.0
    """A stream that has been silent this long gets its headers, and the comment `: waiting`."""
    slow_client_s: Positive = 60.0
    """How long a client may stall in sending its request or in reading the answer. An upload also loses time while it
    is below 4 kB/s. Reading shows only as TCP acknowledges it, in steps of tens of kilobytes or more.
    """
    drain_s: Annotated[float, Meta(ge=0)] = 30.0
    """How long requests under way get to finish on SIGTERM or Ctrl-C. A second signal ends the wait. Those left get 503
    `shutting_down`, their traces are written, and the exit status is 0.
    """


class Limits(Struct, frozen=True):
    """A request past a limit gets a 4xx whose message names the setting. Each replica counts for itself."""

    waiting: Count = 5_000
    """Requests waiting for a slot. Past it, 429. A user with nothing under way may go a tenth past it, so that a flood
    shuts no one out. Pieces of embeddings are counted apart.
    """
    buffer_mb: Positive = 256.0
    """The bodies of all requests under way. Past it, 429.

    A request is charged for the bytes that have arrived, or 100 bytes for each JSON value if that is more. Beside other
    requests, one of over 1 MB may fill only 90%, which leaves room for chats. Vectors take 8 bytes a number, and one
    request's may take 60%. The process uses more than it charges: a body is in memory twice while it is decoded, and
    Python stores a text with an emoji at four bytes a character.
    """
    body_mb: Positive = 64.0
    """One body, as sent, once inflated, and with its `$ref`s written out. A body may also have 4,000 JSON values for
    each of these MB, and at least 100,000.
    """
    nesting: Annotated[int, Meta(ge=8, le=200)] = 100
    """The depth of the body, of JSON in a string, and of a tool's schema."""
    messages: Count = 10_000
    """Messages in one request, and parts in one message."""
    tools: Count = 1_024
    """Tools in one request, and calls in one message."""
    images: Count = 256
    """Images in one request."""
    inputs: Count = 20_000
    """Texts to embed in one request."""


class Access(Struct, frozen=True):
    """Who may call. With no keys, every route refuses a foreign `Origin` or `Host`, so that other sites' pages cannot
    use the cluster. With keys neither is refused, but only the allowed origins get CORS headers. Both lists take
    patterns, and `"*"` allows all.
    """

    allow_no_keys: bool = False
    """Listen beyond loopback with no keys. Also `--allow-no-keys` and `LMEDGE_ALLOW_NO_KEYS`."""
    origins: tuple[Text, ...] = ()
    """More web origins that may call, such as `https://*.example.com`. Always allowed are the server's own origin or IP
    address, loopback, `*.localhost`, the machine's name, `host.docker.internal`, and the schemes `app`, `file`,
    `tauri`, `vscode-webview` and `vscode-file`. Another machine's IP address is foreign, since anyone can serve a page
    from one, and so is `null`.
    """
    hosts: tuple[Text, ...] = ()
    """More names by which a server on loopback may be called. Always allowed are any IP address, `localhost`, the
    machine's name, `*.localhost`, `*.local` and `*.internal`.
    """
    metrics_key: Text | None = None
    """With this set, `/metrics` needs this key, which opens nothing else, or an admin key."""
    cloud_models: bool = False
    """Use the models that a node forwards to Ollama's cloud. They then answer to their own name or an alias, and take
    one of the node's slots. No form of `auto` chooses one.
    """

    def __repr__(self) -> str:
        return f"Access(origins={self.origins}, hosts={self.hosts})"


class Key(Struct, frozen=True):
    """With any key listed or issued, requests need one. With none, every caller is an admin.

    After ten wrong keys, an address gets two refusals a second, and none waits over 30 s. A right key never waits, so a
    guesser can take silence for a no: only a long key is safe. An IPv6 /64 is one address, and so is everything behind
    a reverse proxy, since `X-Forwarded-For` is not read. Each process remembers 10,000 addresses.
    """

    name: Text
    """Recorded as the owner of its traces."""
    key: Text
    """Sent as `Authorization: Bearer KEY` or `x-api-key: KEY`."""
    admin: bool = False
    """May list all traces, read the status, pin a node, and manage nodes and keys."""
    requests_per_minute: Positive | None = None
    """Up to a minute's requests at once, refilled evenly. Past it, 429. Both limits count answers, embeddings, and an
    ordinary key's explain and usage. They outlast a reload, and replicas share them.
    """
    concurrency: Count | None = None
    """Requests that are uploading, waiting or running. Past it, 429. It also limits how many choices or pieces of one
    request run at once.
    """
    models: tuple[Text, ...] = ("*",)
    """Patterns of the models that it may use. Any other gets 403, and is not shown to this key.

    - `[llama3.2]`, `["llama3.2:*"]` or `[auto/llama3.2]` allows any tag of that model, and `auto` chooses among those.
    - `["gemma3:4b", my-alias]` allows that tag and the alias's, and `auto` chooses between them. Listing `auto` beside
      tags adds none.
    - `[auto]`, `["auto:fast"]` or `[gpt-4o]` allows only that name and its aliases, which choose freely. `auto`
      includes its profiles.
    """
    theta: Share | None = None
    """The θ of a request that gives none, and whose profile has none."""
    priority: Priority | None = None
    """With `background`, all its requests give way to chats, whatever they ask for."""
    deadline_s: Deadline | None = None
    """The deadline of a request that gives none, and whose profile has none."""

    def __repr__(self) -> str:
        return f"Key(name={self.name!r}, admin={self.admin})"


class Settings(Struct, frozen=True):
    """A flag beats an `LMEDGE_*` variable, which beats the file. The file is the one named by `--config` or
    `LMEDGE_CONFIG`, or else `lmedge.yaml` in the current folder. It may be UTF-8, UTF-16 or UTF-32, and an unknown key
    is an error. In a value, `${NAME}` is replaced by that environment variable, and `$${NAME}` is the text `${NAME}`.
    In every name, `_s` means seconds, or "a second" after another unit.

    A running server reloads the file about half a second after it changes, and at once on SIGHUP. A rename, a swapped
    link as in a Kubernetes ConfigMap, and a file that appears later all count as changes. No stream is dropped, and
    waiting requests keep their age and are not checked for a key again. A key that needs a restart says so below. A
    change to `aliases`, `routing`, `keys`, `access` or `cache` empties the answer cache.

    A reload is refused, and all the old settings stay, if the file:

    - has a mistake or cannot be read;
    - is missing or empty, where it had settings before. Write `{}` to mean the defaults;
    - has lost its last key, as a half-written file may have. Write `keys: []`, or send SIGHUP, to mean it;
    - has no keys while the server is listening beyond loopback, unless `access.allow_no_keys` is set.

    A file that is cut short but still valid is used as it is, so a slow writer should write another file and rename it.
    """

    nodes: tuple[NodeSettings, ...] = ()
    """The model servers. Also `--node` (repeat it), and `LMEDGE_NODES` or `LMEDGE_NODE` (with commas). A flag or
    variable replaces the file's list, but a node that is in both keeps the file's details. With none, the node is
    `OLLAMA_HOST`, or else localhost.
    """
    slots: Count = 1
    """The slots of each node that neither sets its own nor runs a server that tells them. Also `--slots` and
    `LMEDGE_SLOTS`.
    """
    host: Text = "127.0.0.1"
    """The address to listen on. Beyond loopback it needs a key or `access.allow_no_keys`. Also `--host` and
    `LMEDGE_HOST`. Needs a restart.
    """
    port: Annotated[int, Meta(ge=0, le=65_535)] = 11_500
    """0 takes any free port. Also `--port` and `LMEDGE_PORT`. Needs a restart."""
    data_dir: Text = field(default_factory=lambda: platformdirs.user_data_dir("lmedge", appauthor=False))
    """Holds the registry and the trained models. The default is the platform's data folder, such as
    `~/.local/share/lmedge`. Also `--data-dir` and `LMEDGE_DATA_DIR`. Needs a restart.
    """
    redis: Text | None = None
    """The URL of a Redis 7 or Valkey that replicas share. Without it, the queue is in this process. Also `--redis` and
    `LMEDGE_REDIS`. Needs a restart.

    - Plain: `redis://:PASSWORD@host:6379/0` or `unix:///run/redis.sock`. Percent-encode the password.
    - TLS: `rediss://host:6380?ssl_ca_certs=ca.pem`. The certificate must name the host, unless
      `ssl_check_hostname=false`. `ssl_certfile` and `ssl_keyfile` give a client certificate.
    - Sentinel: `redis+sentinel://:PASSWORD@a:26379,b:26379/MASTER?sentinel_password=OTHER`, or `rediss+sentinel` for
      TLS. Redis Cluster is not supported.
    - For an ACL user, `~{lmedge}:* &{lmedge}:* +@all -@dangerous` is enough. A refused password or a missing right
      stops the server from starting.
    - Other options go to redis-py, except `protocol`, `decode_responses`, `legacy_responses` and `max_connections`.
      `socket_timeout` is at least 1 s.
    """
    redis_prefix: Text = "lmedge"
    """Starts every key in Redis. Replicas with the same prefix are one scheduler, and must list the same nodes by name.
    Also `LMEDGE_REDIS_PREFIX`. Needs a restart.
    """
    workers: Annotated[int, Meta(ge=1, le=64)] = 1
    """Processes that serve one port and share one data folder. Each is a replica, so more than 1 needs `redis`. Windows
    is not supported. Also `--workers` and `LMEDGE_WORKERS`. Needs a restart.

    - A worker that dies is started again after 0.25 s, doubling up to 30 s while it keeps dying. One that hangs is not
      replaced. If one fails at start-up, the command exits with its error.
    - Signals and reloads reach every worker. If the supervisor is killed, the workers drain and exit.
    - Only the first worker probes nodes, quizzes new tags and starts training. Each has its own answer cache.
    """
    discovery_s: Positive = 3.0
    """How often each node is asked for its tags and loaded models, and each `nodes.dns` name is looked up. Above 150
    nodes, the time between a node's polls grows in proportion: 11 s for 550.
    """
    log_format: Literal["text", "json"] = "text"
    """Also `--log-format` and `LMEDGE_LOG_FORMAT`. Needs a restart.

    Each request and each refusal has one line on standard error. With `json` there is no banner, and every line is an
    object with `time`, `level` and `message`. A request's line also has `id`, `outcome`, `status` and `code`, and, if
    it left a trace, `dialect`, `owner`, `kind`, `model`, `node`, `retries`, `wait_s`, `first_token_s`, `total_s`,
    `prompt_tokens` and `response_tokens`.

    The server never waits for a pipe or a terminal. If its output is not being read, 1 MiB of lines waits in memory,
    and later ones are dropped and counted. At exit it gives up on a stream that has taken nothing for 1 s.
    """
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
    """Names or patterns, and the model that each means. Yours are tried before the built-in ones, by which `gpt-3.5*`,
    `gpt-4*`, `gpt-5*` and `claude-*` mean `auto`. Map a built-in one to `""` to remove it. An installed tag wins over
    an alias.
    """
    keys: tuple[Key, ...] = ()
    version: Count = 1
    """The version of the file's format."""
