"""Reasoning as the opaque text that clients hand back: Anthropic's signature and OpenAI's encrypted content.

It is neither signed nor encrypted, since the client could as well send any reasoning in the clear.
"""

from base64 import b64decode, b64encode

# Nine bytes are twelve whole characters of base64, so the whole is valid base64 too.
_MARK = b64encode(b"lmedge/1:").decode()


def packed(reasoning: str) -> str:
    return _MARK + b64encode(reasoning.encode()).decode()


def unpacked(text: str | None) -> str:
    """Empty for another provider's, which no model here could read."""
    if not text or not text.startswith(_MARK):
        return ""
    try:
        return b64decode(text.removeprefix(_MARK)).decode()
    except ValueError:
        return ""
