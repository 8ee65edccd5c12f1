"""The small models of the live tests, built once and kept in the user's cache folder.

The three chat tags have the same weights. Ollama reads a tag's capabilities from its template, so the framing of tool
calls and thoughts is real, though the model is too small to make good use of either.

`python -m tests.live.models` builds them ahead of the tests. `--larger` adds the second size that the race swaps with.
"""

import hashlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import ollama
import platformdirs
from filelock import FileLock

from tests.live.servers import OllamaServer
from tests.programs import lacking, program

CHAT, TOOLS, THINKING, EMBEDDING = "smollm2:135m", "smollm2-tools:135m", "smollm2-thinking:135m", "all-minilm"

_CHAT_SOURCE, _LARGER_SOURCE = "HuggingFaceTB/SmolLM2-135M-Instruct", "HuggingFaceTB/SmolLM2-360M-Instruct"
_EMBEDDING_SOURCE = "sentence-transformers/all-MiniLM-L6-v2"
_COMMON_FILES = [
    "model.safetensors",
    "config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
]
_CHAT_FILES = [*_COMMON_FILES, "generation_config.json"]
_EMBEDDING_FILES = [*_COMMON_FILES, "modules.json", "1_Pooling/config.json"]
# With more than one thread each, the runners of tests that run side by side fight over the cores.
_ONE_THREAD = {"num_thread": 1}
_TEMPLATES = {
    CHAT: """{{ range .Messages }}<|im_start|>{{ .Role }}
{{ .Content }}<|im_end|>
{{ end }}<|im_start|>assistant
""",
    # Ollama takes the text that follows `if .ToolCalls` as the mark of a call in the model's answer.
    TOOLS: """{{ if .Tools }}<|im_start|>system
To use a tool, write <call>{"name": ..., "arguments": ...}</call>. The tools are:
{{ range .Tools }}{{ json .Function }}
{{ end }}<|im_end|>
{{ end }}{{ range .Messages }}<|im_start|>{{ if eq .Role "tool" }}user
<result>{{ .Content }}</result>{{ else }}{{ .Role }}
{{ .Content }}{{ end }}{{ if .ToolCalls }}<call>{{ range .ToolCalls -}}
{"name": "{{ .Function.Name }}", "arguments": {{ json .Function.Arguments }}}
{{- end }}</call>{{ end }}<|im_end|>
{{ end }}<|im_start|>assistant
""",
    # Ollama takes the text on each side of `.Thinking` as the marks of a thought. The prompt opens a thought, which
    # this model never closes, so with thinking on its whole answer is thought.
    THINKING: """{{ range .Messages }}<|im_start|>{{ .Role }}
{{ if .Thinking }}<think>{{ .Thinking }}</think>{{ end }}{{ .Content }}<|im_end|>
{{ end }}<|im_start|>assistant
{{ if .Think }}<think>{{ end }}""",
}


def built_models(larger=False):
    """The models folder that holds the four tags. Of several processes that ask at once, one builds it."""
    program("ollama")
    cache = platformdirs.user_cache_path("lmedge-tests", ensure_exists=True)
    # This file is the recipe, so a change to it builds the models again.
    models = cache / f"models-{hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]}{'-larger' * larger}"
    with FileLock(cache / "lock"):
        if not models.exists():
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                _build(Path(scratch), larger).rename(models)
    return models


def _build(scratch, larger):
    embedding = _download(_EMBEDDING_SOURCE, _EMBEDDING_FILES, scratch / "embedding")
    # `ollama create` drops the folder from a file's name, and then misses 1_Pooling/config.json. The API keeps it.
    with OllamaServer(scratch / "server") as server, ollama.Client(server.url, trust_env=False) as client:
        client.create(EMBEDDING, files=_upload(client, embedding, _EMBEDDING_FILES), parameters=_ONE_THREAD)
        _create_chat_tags(server, client, _CHAT_SOURCE, _TEMPLATES, scratch / "chat")
        if larger:
            _create_chat_tags(server, client, _LARGER_SOURCE, {"smollm2:360m": _TEMPLATES[CHAT]}, scratch / "larger")
    return server.models


def _create_chat_tags(server, client, source, templates, folder):
    quantize = program("llama-quantize")
    sources = _upload(client, _download(source, _CHAT_FILES, folder), _CHAT_FILES)
    client.create("unquantized", files=sources)
    unquantized = re.search(r"^FROM (.+)$", client.show("unquantized").modelfile, re.MULTILINE)[1]
    subprocess.run([quantize, unquantized, folder / "chat.gguf", "Q8_0"], check=True, capture_output=True)
    weights = _upload(client, folder, ["chat.gguf"])
    for tag, template in templates.items():
        client.create(tag, files=weights, template=template, parameters=_ONE_THREAD | {"stop": ["<|im_end|>"]})
    client.delete("unquantized")
    for digest in sources.values():
        (server.models / "blobs" / digest.replace(":", "-")).unlink(missing_ok=True)


def _upload(client, folder, names):
    return {name: client.create_blob(folder / name) for name in names}


def _download(name, files, folder):
    """Each file is asked for by name, since a mirror may serve a model's files and not the list of them."""
    from huggingface_hub import hf_hub_download

    try:
        for file in files:
            hf_hub_download(name, file, local_dir=folder)
    except Exception as error:  # The library's errors have no common base, and those of its HTTP client come through.
        lacking(f"the model {name} ({type(error).__name__})")
    return folder


if __name__ == "__main__":
    print(built_models(larger="--larger" in sys.argv))
