import pytest

from lmedge_proxy.api.bodies.inflation import Inflater, zstd
from tests.wire.raw import CHAT

SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18\x01\0\0\0x"


@pytest.mark.parametrize("size", [1, 1_000])
def test_frames_are_inflated_in_small_pieces_however_they_are_split(size):
    parts = [b"a" * 2**18, b"", b"b" * (2**20 + 1)]
    data, inflater = SKIPPABLE_FRAME + b"".join(map(zstd.compress, parts)), Inflater("zstd")
    pieces = [piece for at in range(0, len(data), size) for piece in inflater.feed(data[at : at + size])]
    inflater.close()
    assert (b"".join(pieces) == b"".join(parts), max(map(len, pieces)) <= 2**18) == (True, True)


async def test_a_body_is_read_and_its_limit_is_on_the_inflated_bytes(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), limits={"body_mb": 1})
    # A frame of 100,000 blocks, each of which says to repeat a space 131,072 times: 13 GB.
    bomb = b"\x28\xb5\x2f\xfd\x00\x58" + b"\x02\x00\x10 " * 100_000
    for content, expected in (
        (zstd.compress(CHAT.ljust(1_000_000)), None),
        (zstd.compress(CHAT.ljust(1_000_001)), "body_too_large"),
        (bomb, "body_too_large"),
        (zstd.compress(CHAT)[:-1], "invalid_encoding"),
        (zstd.compress(CHAT) + b"junk!", "invalid_encoding"),
        (CHAT, "invalid_encoding"),
    ):
        reply = await rig.http.post("/v1/chat/completions", content=content, headers={"content-encoding": "ZSTD"})
        assert reply.json().get("error", {}).get("code") == expected
