"""Hashes that let prompts be compared without keeping their text. They are stored, so they never change."""

import hashlib
import zlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

# Few enough that each bucket stands for many words, and the words' order is not kept at all.
BUCKETS = 4_096
_MAX_BUCKETS_KEPT = 256
_MAX_HASHED_CHARS = 4_000


def word_hashes(words: Iterable[str]) -> bytes:
    """A number counts only by its length, so that one problem with other figures hashes alike."""
    spelt = [f"#{len(word)}" if word.isdigit() else word for word in words]
    present = np.zeros(BUCKETS, dtype=bool)
    present[np.fromiter(map(zlib.crc32, map(str.encode, spelt)), dtype=np.int64) % BUCKETS] = True
    return np.flatnonzero(present)[:_MAX_BUCKETS_KEPT].astype("<u2").tobytes()


def buckets_of(hashes: bytes) -> NDArray[np.uint16]:
    """Whatever the bytes, which an import may have brought, the result can index a table of BUCKETS."""
    buckets: NDArray[np.uint16] = np.frombuffer(hashes, dtype="<u2", count=len(hashes) // 2) & (BUCKETS - 1)
    return buckets


def text_hash(text: str) -> str:
    """Case and spacing do not count."""
    return hashlib.blake2b(" ".join(text[:_MAX_HASHED_CHARS].lower().split()).encode(), digest_size=8).hexdigest()
