"""What a key's `models` allow.

An entry stands for tags: those that it matches, or that it leads to as an alias or as `auto/MODEL`. Every name,
`auto` too, then chooses among those only. `auto`, a profile or an alias of one adds no tag, so that listing it beside
tags cannot open the whole cluster. A key that lists nothing else may ask for just those names, and they choose freely.
"""

from collections.abc import Sequence

from lmedge_config.model_names import ModelNames, bare_name, matches, tag_key


class KeyModels:
    def __init__(self, names: ModelNames, entries: Sequence[str]) -> None:
        self._names = names
        self._entries = [bare_name(entry) for entry in entries]
        routed = [entry for entry in self._entries if entry != "*" and names.is_routed(entry)]
        free = {"auto*", *(entry for entry in routed if (names.target(entry) or entry).startswith("auto:"))}
        self._for_tags = [entry for entry in self._entries if entry not in free]
        selections = (names.resolve(entry) for entry in routed if entry not in free)
        self._led_to = {tag for selection in selections if selection for tag in selection.tags}

    def permitted(self, name: str, tags: Sequence[str]) -> tuple[str, ...]:
        """Those of the tags that `name` selects which the key may use under that name."""
        if "*" in self._entries:
            return tuple(tags)
        if not self._for_tags:
            listed = any(matches(key, self._entries) for key in (tag_key(name), self._names.target(name) or ""))
            return tuple(tags) if listed else ()
        return tuple(tag for tag in tags if tag in self._led_to or matches(tag, self._for_tags))
