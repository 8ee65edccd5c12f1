"""The kinds of prompt. Tags are rated for each, and the settings name them."""

from typing import Literal, get_args

# "knowledge" is any real question that shows no sign of another kind, and "chat" is small talk alone.
Kind = Literal[
    "knowledge",
    "science",
    "maths",
    "code",
    "reasoning",
    "writing",
    "summary",
    "extraction",
    "tools",
    "chat",
    "background",
]
KINDS: tuple[Kind, ...] = get_args(Kind)
