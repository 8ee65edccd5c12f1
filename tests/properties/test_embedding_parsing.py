import json
import random

import msgspec
import pytest

from lmedge_proxy.api.ollama.embeddings import read_embed, read_legacy
from lmedge_proxy.api.openai.embeddings import read_embeddings
from lmedge_proxy.embedding.pieces import pieces_of
from lmedge_proxy.errors import RequestError
from tests.builders import make_cluster, make_tag
from tests.properties.damage import JSON_PIECES, seeds, with_odd_bytes, with_odd_values

TAG = make_tag()
NODES = make_cluster({"name": "a", "tags": [TAG]}, {"name": "b", "tags": [TAG]}).nodes.values()
VALID = {
    "model": "nomic-embed-text",
    "input": ["one", "zwölf 😀", "long " * 1_000],
    "prompt": "one",
    "dimensions": 8,
    "encoding_format": "base64",
    "truncate": True,
    "options": {"num_ctx": 512, "num_batch": 256},
    "keep_alive": "5m",
    "user": "u",
    "lmedge": {"priority": "background", "deadline_s": 9},
}


@pytest.mark.parametrize("read", [read_embeddings, read_embed, read_legacy])
def test_a_damaged_body_is_refused_with_a_400_or_is_cut_into_pieces_that_lose_nothing(read):
    outcomes = set()
    for seed in seeds(600):
        rng = random.Random(seed)
        raw = json.dumps(with_odd_values(rng, VALID), ensure_ascii=seed % 2).encode(errors="surrogatepass")
        try:
            request = read(with_odd_bytes(rng, raw, JSON_PIECES) if seed % 3 == 0 else raw, {}).request
        except RequestError as refusal:
            assert (refusal.status, len(refusal.message) < 500) == (400, True), seed  # noqa: PT017
            outcomes.add(refusal.code)
            continue
        pieces = list(pieces_of(request.texts, TAG, NODES))
        assert tuple(text for piece in pieces for text in piece.texts) == request.texts, seed
        assert json.loads(msgspec.json.encode(request), parse_constant=pytest.fail)["texts"] == [*request.texts], seed
        outcomes.add("read")
    assert outcomes >= {"read", "invalid_value", "invalid_json"}
