"""Hashes that let prompts be compared without keeping their text. They are stored, so they never change."""

import functools
import hashlib
import struct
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
    present = {zlib.crc32(b"#%d" % len(word) if word.isdigit() else word.encode()) % BUCKETS for word in words}
    kept = sorted(present)[:_MAX_BUCKETS_KEPT]
    return struct.pack(f"<{len(kept)}H", *kept)


@functools.lru_cache(maxsize=64)
def buckets_of(hashes: bytes) -> NDArray[np.uint16]:
    """Whatever the bytes, which an import may have brought, the result can index a table of BUCKETS."""
    buckets: NDArray[np.uint16] = np.frombuffer(hashes, dtype="<u2", count=len(hashes) // 2) & (BUCKETS - 1)
    buckets.flags.writeable = False
    return buckets


def text_hash(text: str) -> str:
    """Case and spacing do not count."""
    return hashlib.blake2b(" ".join(text[:_MAX_HASHED_CHARS].lower().split()).encode(), digest_size=8).hexdigest()
