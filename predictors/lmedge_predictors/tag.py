"""What a node says about one of its tags."""

from msgspec import Struct

# Among a tag's capabilities, it means that the node forwards its prompts to Ollama's cloud.
CLOUD = "cloud"
# Ollama's scheduler gives these one slot, whatever OLLAMA_NUM_PARALLEL says.
SERIAL_ARCHITECTURES = frozenset(
    {"mllama", "qwen3vl", "qwen3vlmoe", "qwen35", "qwen35moe", "qwen3next", "lfm2", "lfm2moe"}
    | {"nemotron_h", "nemotron_h_moe", "nemotron_h_omni"}
)


class Tag(Struct, frozen=True, cache_hash=True):
    key: str  # as `tag_key` spells it
    name: str  # as the node spells it
    digest: str  # it changes when the weights do, and is empty only for a tag that an imported trace names
    weights: str  # equal for tags that share one loaded runner
    parameters: float  # this and `file_bytes` must be above 0, so estimate them if the server does not say
    quantization: str
    file_bytes: int
    context_limit: int
    kv_bytes_per_token: float  # `typical_kv_bytes` gives a guess
    capabilities: frozenset[str]  # Ollama's words: completion (for chat), tools, vision, thinking, insert, embedding
    active_share: float = 1.0  # of the weights, read for each token: below 1 for a mixture of experts
    modelfile_window: int | None = None
    modified_at: int = 0
    architecture: str = ""  # the GGUF's, such as llama or qwen3moe
    origins: tuple[str, ...] = ()  # other names for its weights: the GGUF's own, its parent's, and its base model's

    def thinks(self, asked: object) -> bool:
        """Ollama lets a model think unless the request's `think` is false."""
        return "thinking" in self.capabilities and asked is not False

    def slots(self, node_slots: int) -> int:
        """How many requests its runner takes at once, on a node that is set to that many."""
        is_serial = self.architecture in SERIAL_ARCHITECTURES or "completion" not in self.capabilities
        return 1 if is_serial and not self.is_cloud else node_slots

    @property
    def is_cloud(self) -> bool:
        return CLOUD in self.capabilities

    @property
    def billions(self) -> float:
        return self.parameters / 1e9

    @property
    def active_billions(self) -> float:
        """The parameters that reading one token of a prompt uses."""
        return self.billions * self.active_share

    @property
    def read_gb(self) -> float:
        """What decoding one token reads."""
        return self.file_bytes / 1e9 * self.active_share


# The tags that a request may use, each with whether it will think.
Lineup = tuple[tuple[Tag, bool], ...]
