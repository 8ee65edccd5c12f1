"""Which tags and nodes a run covers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from lmedge_config.model_names import tag_key
from lmedge_proxy.status import Status, TagStatus


class ScopeError(Exception):
    """There is nothing to profile, or a filter matches nothing."""


@dataclass(frozen=True)
class Scope:
    held: dict[str, dict[str, TagStatus]]
    """Each node's tags by identity, smallest first."""
    notes: tuple[str, ...] = ()

    @property
    def tags(self) -> dict[str, TagStatus]:
        every = [item for tags in self.held.values() for item in tags.items()]
        return dict(sorted(every, key=lambda item: (item[1].file_bytes, item[1].name)))

    def only(self, digests: Collection[str]) -> "Scope":
        held = {node: {key: tag for key, tag in tags.items() if key in digests} for node, tags in self.held.items()}
        return Scope({node: tags for node, tags in held.items() if tags}, self.notes)


def identity(tag: TagStatus) -> str:
    """Two names with one digest are one model, and one name with two digests is two."""
    return tag.digest or tag.name


def choose_scope(status: Status, models: Sequence[str] = (), nodes: Sequence[str] = ()) -> Scope:
    for pattern in nodes:
        if not any(_fits_node(node.name, pattern) for node in status.nodes):
            raise ScopeError(f"--node {pattern}: the nodes are {', '.join(node.name for node in status.nodes)}.")
    named = [node for node in status.nodes if not nodes or any(_fits_node(node.name, text) for text in nodes)]
    notes = [f"Node {node.name} is left out: it {node.fault or 'is drained'}." for node in named if not node.usable]
    chat = [(node.name, tag) for node in named if node.usable for tag in node.tags if "completion" in tag.capabilities]
    if not chat:
        raise ScopeError(" ".join(["No node in reach has a chat model to profile.", *notes]))
    names = sorted({tag.name for _, tag in chat})
    for pattern in models:
        if not any(_fits_tag(name, pattern) for name in names):
            raise ScopeError(f"--model {pattern}: the chat tags in reach are {', '.join(names)}.")
    held: dict[str, dict[str, TagStatus]] = {}
    for node_name, tag in sorted(chat, key=lambda pair: (pair[1].file_bytes, pair[1].name)):
        if any(_fits_tag(tag.name, pattern) for pattern in models) if models else tag.in_auto:
            held.setdefault(node_name, {}).setdefault(identity(tag), tag)
    if not models and (excluded := sorted({tag.name for _, tag in chat if not tag.in_auto})):
        notes.append(f"Left out, as by `auto`, unless named with --model: {', '.join(excluded)}.")
    if not held:
        raise ScopeError(" ".join(["There is no tag to profile.", *notes]))
    return Scope({node.name: held[node.name] for node in named if node.name in held}, tuple(notes))


def _fits_node(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name.lower(), pattern.strip().lower())


def _fits_tag(name: str, pattern: str) -> bool:
    key = tag_key(name)
    spellings = (key, key.rpartition(":")[0])
    return key == tag_key(pattern) or any(fnmatchcase(text, pattern.strip().lower()) for text in spellings)
