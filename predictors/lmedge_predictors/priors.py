"""Layer 1 for time, memory and compute: what can be said from a tag's listing alone."""

from lmedge_predictors.tag import Tag

# Faster than almost any real node, so that a node never measured gets work, and so gets measured.
DECODE_GB_S = 500.0
PREFILL_RATE = 20_000.0  # tokens/s x billions of parameters
LOAD_GB_S = 10.0
# Machines from a Raspberry Pi to a desktop load at about this share of their decoding speed, up to a fast disk's.
LOAD_SHARE_OF_DECODE, USUAL_LOAD_GB_S = 0.02, 2.0
# What each other stream adds to a stream's time, until the node has shown its own figure.
STREAM_COST = 0.25

CPU_CORES = 4.0
GPU_FEEDER_CORES = 1.0
LOAD_CORES = 1.0
# Ollama's own default on all but the largest GPUs.
DEFAULT_WINDOW = 4_096
BYTES_PER_TOKEN = 3.6
IMAGE_TOKENS = 768
TEMPLATE_TOKENS = 16
MESSAGE_TOKENS = 5


def fixed_memory_bytes(tag: Tag) -> float:
    """The weights, and the buffers that come with them whatever the window."""
    return tag.file_bytes * 1.05 + 20e6
