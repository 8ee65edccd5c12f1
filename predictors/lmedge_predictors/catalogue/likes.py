"""Checks the setting `routing.like` against the catalogue."""

from collections.abc import Mapping

from lmedge_config.schema import SettingsError
from lmedge_config.values import nearest
from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.recognition import Recogniser


def check_likes(likes: Mapping[str, str]) -> None:
    catalogue = shipped_catalogue()
    recogniser = Recogniser(catalogue)
    for pattern, name in likes.items():
        if recogniser.named(name):
            continue
        if generation := recogniser.named(name.partition(":")[0]):
            sizes = (f"{generation.name}:{model.size}" for model in generation.generations[0].models)
            hint = f"It has {', '.join(sizes)}."
        else:
            known = [f"{each.name}:{model.size}" for each in catalogue.generations for model in each.models]
            close = nearest(name, known)
            hint = f"Did you mean {close!r}?" if close else "Name a model as Ollama does, such as llama3.1:8b."
        raise SettingsError(f"routing.like: {pattern!r} is said to be like {name!r}, which the catalogue lacks. {hint}")
