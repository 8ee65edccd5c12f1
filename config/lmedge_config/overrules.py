"""The settings with which a user overrules the ratings: `routing.like`, `routing.prefer` and `routing.avoid`."""

from collections.abc import Collection, Iterable, Iterator

from lmedge_config.model_names import bare_name, matches
from lmedge_config.schema import Routing, SettingsError
from lmedge_config.values import nearest


def matching(keys: Iterable[str], patterns: Collection[str]) -> frozenset[str]:
    bare = [bare_name(pattern) for pattern in patterns]
    return frozenset(key for key in keys if matches(key, bare)) if bare else frozenset()


def check_overrules(routing: Routing, where: str) -> None:
    for kind, preferred in routing.prefer.items():
        avoided = set(map(bare_name, routing.avoid.get(kind, ())))
        if both := next((pattern for pattern in preferred if bare_name(pattern) in avoided), None):
            raise SettingsError(f"{where}{both!r} is in both routing.prefer.{kind} and routing.avoid.{kind}")


def unmatched_overrules(routing: Routing, installed: Collection[str], in_auto: Collection[str]) -> Iterator[str]:
    """These cannot stop the server from starting, since the tag's node may only be down."""
    given = [("routing.like", pattern) for pattern in routing.like]
    for name, by_kind in (("prefer", routing.prefer), ("avoid", routing.avoid)):
        given += [(f"routing.{name}.{kind}", pattern) for kind, patterns in by_kind.items() for pattern in patterns]
    for key, pattern in given:
        if installed and not matching(installed, [pattern]):
            hint = f" Did you mean {close!r}?" if (close := nearest(pattern, installed)) else ""
            yield f"{key} names {pattern!r}, which matches no installed tag.{hint}"
        elif key.startswith("routing.prefer") and installed and not matching(in_auto, [pattern]):
            yield f"{key} names {pattern!r}, which matches only tags that `auto` leaves out (see routing.exclude)."
