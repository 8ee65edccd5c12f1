"""What a request's `model` means, given the tags that are installed."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from lmedge_config.schema import BASE_MODELS, DEFAULT_ALIASES, DEFAULT_PROFILES, Profile, Settings

_SIZE = re.compile(r"(\d+(?:\.\d+)?)([mb])(?![a-z])")
_MAX_ALIAS_HOPS = 8


def bare_name(name: str) -> str:
    return name.strip().lower().removeprefix("registry.ollama.ai/").removeprefix("library/")


def tag_key(name: str) -> str:
    """The one spelling of a tag, so that `Foo`, `foo:latest` and `library/foo` compare equal."""
    key = bare_name(name)
    return key if ":" in key.rpartition("/")[2] else f"{key}:latest"


def has_cloud_name(key: str) -> bool:
    return key.endswith((":cloud", "-cloud"))


def parameters_in(text: str) -> float | None:
    """The parameter count in text such as `8.0B`, `137M` or `3b-instruct`."""
    match = _SIZE.match(text.lower())
    return float(match[1]) * (1e9 if match[2] == "b" else 1e6) if match else None


@dataclass(frozen=True, slots=True)
class Selection:
    """The tags that may answer a request."""

    tags: tuple[str, ...]
    theta: float | None = None


@dataclass(frozen=True, slots=True)
class ServedNames:
    """What follows from the models of servers other than Ollama. Each name is spelled as `tag_key` spells it."""

    aliases: dict[str, str] = field(default_factory=dict)  # further names that lead to a tag
    in_ollama: dict[str, str] = field(default_factory=dict)  # by tag: its model and size, as Ollama names them
    unrated: frozenset[str] = frozenset()  # tags of which nothing is known, which `auto` leaves out


class ModelNames:
    """Resolves names against one list of installed tags.

    `installed` holds the key of every tag. `chat` maps those that can chat to their parameter counts.
    """

    def __init__(
        self, settings: Settings, installed: Iterable[str], chat: Mapping[str, float], served: ServedNames | None = None
    ) -> None:
        self._served = served = served or ServedNames()
        self._installed = frozenset(installed)
        self._chat = {key: parameters for key, parameters in sorted(chat.items()) if not has_cloud_name(key)}
        self.unrated = served.unrated & self._chat.keys()
        rated = [key for key in self._chat if key not in self.unrated]
        self.general = tuple(key for key in rated if not matches(key, settings.routing.exclude))
        unwanted = [pattern for pattern in settings.routing.exclude if pattern not in BASE_MODELS]
        self._for_gap = tuple(key for key in rated if not matches(key, unwanted))
        profiles = DEFAULT_PROFILES | {name.lower(): p for name, p in settings.routing.profiles.items()}
        self._profiles = {f"auto:{name}": profile for name, profile in profiles.items()}
        self._auto = {"auto:latest": Selection(self.general)}
        for name, profile in profiles.items():
            pool = self.general if profile.models == ("*",) else self._chat
            tags = tuple(key for key in pool if matches(key, profile.models))
            self._auto[f"auto:{name}"] = Selection(tags, theta=profile.theta)
        self._aliases = {name.lower(): target for name, target in settings.aliases.items()}
        for name, target in DEFAULT_ALIASES.items():
            self._aliases.setdefault(name, target)

    def resolve(self, name: str, for_gap: bool = False) -> Selection | None:
        """None if the name means nothing. `auto` always means something, though it may hold no tag.

        Base and code models are no good for chat, but are made for filling in a gap.
        """
        if (key := self.target(name)) is None:
            return None
        if key in self._installed:
            return Selection((key,))
        selection = self._auto.get(key)
        if for_gap and selection and selection.tags == self.general:
            return Selection(self._for_gap, selection.theta)
        return selection or self._variants(tag_key(key.removeprefix("auto/")))

    def target(self, name: str) -> str | None:
        """Where the aliases lead: the key of an installed tag, or of a name that starts with `auto`."""
        for _ in range(_MAX_ALIAS_HOPS):
            key = tag_key(name)
            if key in self._installed or key in self._auto or key.startswith("auto/"):
                return key
            if not (name := self._alias(key)):
                break
        return None

    def profile(self, name: str) -> Profile | None:
        """The one that the name, or an alias, leads to."""
        key = self.target(name) or ""
        return None if key in self._installed else self._profiles.get(key)

    def is_routed(self, name: str) -> bool:
        """Whether it is plainly `auto` or an alias, and no tag's name. Fitting a catch-all alias is not enough."""
        key = tag_key(name)
        if any(matches(tag, [name]) for tag in self._installed):
            return False
        is_alias = key in map(tag_key, self._aliases) or (":" not in name and matches(key, DEFAULT_ALIASES))
        return is_alias or key in self._served.aliases or key.startswith(("auto:", "auto/"))

    def virtual(self) -> list[str]:
        """The names worth listing beside the tags themselves."""
        profiles = [key.removesuffix(":latest") for key in self._auto]
        models = Counter(self._in_ollama(key).rpartition(":")[0] for key in self.general)
        families = [f"auto/{model}" for model, count in models.items() if count > 1]
        aliases = [
            name
            for name in self._aliases
            if not re.search(r"[*?\[]", name) and tag_key(name) not in self._installed and self.resolve(name)
        ]
        return profiles + families + aliases

    def _alias(self, key: str) -> str:
        for name, target in self._aliases.items():
            if tag_key(name) == key:
                return target
        by_pattern = (target for name, target in self._aliases.items() if matches(key, [name]))
        return self._served.aliases.get(key) or next(by_pattern, "")

    def _in_ollama(self, key: str) -> str:
        return self._served.in_ollama.get(key, key)

    def _variants(self, key: str) -> Selection | None:
        model, _, size = key.rpartition(":")
        tags = [tag for tag in self._chat if self._in_ollama(tag).rpartition(":")[0] == model]
        if size != "latest":
            tags = [tag for tag in tags if self._has_size(tag, size)]
        # Someone who names a guard model means it, so exclusions yield when they would leave nothing.
        tags = [tag for tag in tags if tag in self.general] or tags
        return Selection(tuple(tags)) if tags else None

    def _has_size(self, key: str, size: str) -> bool:
        suffix = self._in_ollama(key).rpartition(":")[2]
        if suffix == size or suffix.startswith(f"{size}-"):
            return True
        # `llama3.2:latest` is a 3b although its name does not say so. Nominal sizes are rounded loosely.
        wanted = parameters_in(size) if _SIZE.fullmatch(size) else None
        return bool(wanted and not parameters_in(suffix) and 0.85 <= self._chat[key] / wanted <= 1.35)


def matches(key: str, patterns: Iterable[str]) -> bool:
    """Whether a pattern fits the tag, or the name of its model."""
    names = (key, key.rpartition(":")[0])
    return any(fnmatchcase(name, pattern.lower()) for pattern in patterns for name in names)
