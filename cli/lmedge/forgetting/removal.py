"""Takes a choice out of the data folder. The labels go last, so that the same command can finish a failed one."""

import contextlib
import sqlite3
import time
from collections.abc import Callable
from typing import NamedTuple

from lmedge.failure import CommandError
from lmedge.forgetting.choice import Choice
from lmedge.forgetting.holdings import Holdings
from lmedge.training_lock import training_lock
from lmedge_lab.profiler.progress import Graded, ProgressError, open_progress, read_grades
from lmedge_predictors.trained.store import ModelStore
from lmedge_proxy.registry.forgotten import ForgottenLabels
from lmedge_proxy.registry.store import RegistryError, TraceStore


class Removed(NamedTuple):
    labels: int
    model: bool


def remove(held: Holdings, choice: Choice, on_wait: Callable[[], None]) -> Removed:
    models = ModelStore(held.data_dir)
    try:
        # A training under way has read the labels, and would save a model of them after they are gone.
        with training_lock(models.folder, on_wait):
            if choice.graded:
                _drop_progress(held, choice)
            has_model = models.stamp("accuracy") is not None
            if model_goes := has_model and (choice.removes_model or bool(choice.labels)):
                models.retire("accuracy")
            return Removed(_clear_labels(held, choice) if choice.labels else 0, model_goes)
    except ProgressError as error:
        raise CommandError(f"{error} No label was forgotten.") from None
    except (RegistryError, OSError, sqlite3.Error) as error:
        raise CommandError(f"Forgetting stopped, and the same command can finish it: {error}") from None


def _drop_progress(held: Holdings, choice: Choice) -> None:
    # Reading raises an error if the file became unreadable while the user was asked. `open_progress` would replace it.
    read_grades(held.data_dir)
    going = {_identity(entry) for entry in choice.graded}
    with open_progress(held.data_dir, lambda entry: isinstance(entry, Graded) and _identity(entry) in going):
        pass


def _identity(entry: Graded) -> tuple[str, str, str]:
    return entry.digest, entry.question, entry.run


def _clear_labels(held: Holdings, choice: Choice) -> int:
    maybe_shared = [label.id for label in choice.labels if label.maybe_shared]
    with (
        contextlib.closing(TraceStore(held.data_dir)) as store,
        ForgottenLabels(held.data_dir).adding(maybe_shared, time.time()),
    ):
        return store.clear_labels([label.id for label in choice.labels], held.last_seq)
