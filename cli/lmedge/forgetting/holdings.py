"""Reads what a data folder holds about accuracy, and changes none of it."""

from dataclasses import dataclass
from pathlib import Path

from lmedge.registry_file import open_registry
from lmedge_lab.profiler.progress import Graded, ProgressError, read_grades
from lmedge_predictors.trained.store import ModelError, ModelStore
from lmedge_proxy.registry.runs import Label, profiled_digests, stored_labels
from lmedge_proxy.registry.store import FILE_NAME


@dataclass(frozen=True)
class Holdings:
    data_dir: Path
    labels: list[Label]
    last_seq: int  # of the registry, when the labels were read
    unlabelled: int  # traces
    has_model: bool
    model_tags: frozenset[str]  # those that the trained accuracy model knows
    graded: list[Graded]
    progress_fault: str | None


def read_holdings(data_dir: Path) -> Holdings:
    labels: list[Label] = []
    last_seq = unlabelled = 0
    # Looking must not make a registry.
    if (data_dir / FILE_NAME).exists():
        with open_registry(data_dir) as store, store.snapshot():
            labels, last_seq = stored_labels(store), store.last_seq()
            [(unlabelled,)] = store.columns("count(*)", "correct IS NULL")
    try:
        graded, fault = read_grades(data_dir), None
    except ProgressError as error:
        graded, fault = [], str(error)
    models = ModelStore(data_dir)
    has_model = models.stamp("accuracy") is not None
    return Holdings(data_dir, labels, last_seq, unlabelled, has_model, _known_tags(models), graded, fault)


def digests_of(data_dir: Path, tag: str) -> set[str]:
    """The digests under which the profiler's progress knows a tag."""
    if not (data_dir / FILE_NAME).exists():
        return set()
    with open_registry(data_dir) as store:
        return profiled_digests(store, tag)


def _known_tags(models: ModelStore) -> frozenset[str]:
    try:
        model = models.load("accuracy")
    except ModelError:
        return frozenset()
    return frozenset(tag.key for tag in model.full.linear.tags) if model and model.full.linear else frozenset()
