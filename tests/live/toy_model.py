"""A model whose tokens are bytes and whose answer is always "Yes", for tests that send a real Ollama many requests.

Ollama reads a model's vocabulary again for each request, which takes a tenth of a second for SmolLM2's 49,000 tokens.
"""

import json

import numpy as np
import ollama
from safetensors.numpy import save_file

from tests.live.models import TOOLS

TOY = "toy:1m"
WINDOW = 1_024

_END = "<|im_end|>"
# Byte-level tokenizers write a byte that cannot be printed as a character from U+0100 on.
_UNPRINTABLE = [byte for byte in range(256) if not chr(byte).isprintable() or byte == ord(" ")]
_TOKENS = [*(chr(256 + _UNPRINTABLE.index(byte) if byte in _UNPRINTABLE else byte) for byte in range(256)), "ab", _END]
_WIDTH = 64


def create_toy(url, folder):
    """Adds the tag to a server that has `TOOLS`, whose template it takes."""
    vocabulary = {token: index for index, token in enumerate(_TOKENS[:-1])}
    end = {"id": len(vocabulary), "content": _END, "special": True}
    files = {
        "config.json": {
            "architectures": ["LlamaForCausalLM"],
            "vocab_size": len(_TOKENS),
            **dict.fromkeys(("hidden_size", "intermediate_size"), _WIDTH),
            **dict.fromkeys(("num_hidden_layers", "num_attention_heads", "num_key_value_heads"), 1),
            "max_position_embeddings": WINDOW,
            "rms_norm_eps": 1e-5,
        },
        "tokenizer.json": {"added_tokens": [end], "model": {"type": "BPE", "vocab": vocabulary, "merges": ["a b"]}},
        "tokenizer_config.json": {"eos_token": _END, "add_bos_token": False},
    }
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))
    save_file(_weights(), folder / "model.safetensors")
    with ollama.Client(url, trust_env=False) as client:
        blobs = {name: client.create_blob(folder / name) for name in (*files, "model.safetensors")}
        client.create(TOY, files=blobs, template=client.show(TOOLS).template, parameters={"num_thread": 1})


def _weights():
    """The one layer adds nothing, so each token is chosen by the one before it alone."""
    embedding, head = np.zeros((2, len(_TOKENS), _WIDTH), np.float32)
    answer = [_TOKENS.index(token) for token in ("Y", "e", "s", _END)]
    places = [answer.index(token) + 1 if token in answer else 0 for token in range(len(_TOKENS))]
    embedding[range(len(_TOKENS)), places] = 1
    # Where a grammar rules the answer out, these end it soon: brackets and quotes close, and spaces come last.
    for tokens, weight in ((_END,), 3), ("}]", 2), ('{"', 1), ([_TOKENS[byte] for byte in b" \t\r\n"], -1):
        head[[_TOKENS.index(token) for token in tokens]] = weight
    head[answer, range(len(answer))] = 4
    norms = ("model.norm", "model.layers.0.input_layernorm", "model.layers.0.post_attention_layernorm")
    blank = [f"self_attn.{name}" for name in "qkvo"] + [f"mlp.{name}" for name in ("gate", "up", "down")]
    return {
        "model.embed_tokens.weight": embedding,
        "lm_head.weight": head,
        **{f"{name}.weight": np.ones(_WIDTH, np.float32) for name in norms},
        **{f"model.layers.0.{name}_proj.weight": np.zeros((_WIDTH, _WIDTH), np.float32) for name in blank},
    }
