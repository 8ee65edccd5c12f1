"""Reads generations.yaml, which describes each generation of models but gives no abilities."""

import functools
from importlib.resources import files
from typing import Any

import msgspec
import yaml

from lmedge_predictors.catalogue.entries import Generation


@functools.cache
def known_generations() -> tuple[Generation, ...]:
    families = yaml.safe_load(files(__package__).joinpath("generations.yaml").read_text("utf-8"))
    return tuple(
        _generation(family, name, facts) for family, members in families.items() for name, facts in members.items()
    )


def _generation(family: str, name: str, facts: dict[str, Any]) -> Generation:
    models = []
    for size, count in facts["sizes"].items():
        billions, active = count if isinstance(count, list) else (count, None)
        models.append({"size": size, "billions": billions, "active_billions": active})
    return msgspec.convert({"name": name, "family": family, "names": [name], "models": models, **facts}, Generation)
