"""Features for imported prompts."""

import hashlib

from lmedge_predictors.features.extraction import Features, extract_features
from lmedge_predictors.request import ChatRequest, Message

_MAX_KEPT = 50_000


class PromptFeatures:
    """A benchmark repeats each prompt for every model. Digests are the keys, so long prompts are not kept."""

    def __init__(self) -> None:
        self._known: dict[bytes, Features] = {}

    def of(self, prompt: str, model: str) -> Features:
        key = hashlib.blake2b(prompt.encode(), digest_size=16).digest()
        features = self._known.get(key)
        if features is None:
            features = extract_features(ChatRequest(model, (Message("user", prompt),)))
            if len(self._known) < _MAX_KEPT:
                self._known[key] = features
        return features
