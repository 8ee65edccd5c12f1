"""`lmedge train`."""

import contextlib
import sqlite3
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import track

from lmedge.failure import CommandError
from lmedge.routing_changes import say_changes, shifts_from_training
from lmedge.terminal import print_json, print_table, say
from lmedge.training_lock import training_lock
from lmedge_config.schema import Routing
from lmedge_lab.reports.training import decision, measure_table, rows_used, training_report
from lmedge_lab.reports.training_data import as_data
from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import TARGETS, Target
from lmedge_predictors.trained.store import ModelError, ModelStore, Trained
from lmedge_predictors.training.boosting import LIBRARIES, missing_libraries
from lmedge_predictors.training.trainer import Result, train
from lmedge_proxy.learning.observations import TEACHING, decode, described_tags
from lmedge_proxy.learning.training_record import TrainingRecord, record_training
from lmedge_proxy.registry.store import FILE_NAME, RegistryError, TraceStore


def run_train(data_dir: Path, report: Path | None, as_json: bool, routing: Routing) -> None:
    if not (data_dir / FILE_NAME).exists():
        raise CommandError(
            f"There are no traces in {data_dir} to train on. Serve some requests, or run `lmedge profile` or "
            "`lmedge traces import`. A server with another folder needs --data-dir."
        )
    for library, reason in missing_libraries().items():
        _warn(f"{library} cannot be used: {reason}. It needs the system's OpenMP library (libgomp or libomp).")
    if len(missing_libraries()) == len(LIBRARIES):
        raise CommandError(
            "Neither XGBoost nor LightGBM can be used, so nothing can be trained. Install OpenMP (libgomp1)."
        )
    models = ModelStore(data_dir)
    report = report or models.folder / "report.html"
    try:
        with training_lock(models.folder):
            rows, last_seq = _read(data_dir)
            in_use = _load(models)
            results, trained = _train(rows, in_use, models, Rater(shipped_catalogue(), routing.like))
            record_training(data_dir, TrainingRecord(last_seq, len(rows)))
            report.write_text(training_report(results), encoding="utf-8")
    except (RegistryError, OSError, sqlite3.Error) as error:
        raise CommandError(f"Training stopped: {error}") from None
    if as_json:
        print_json([as_data(result) for result in results])
        return
    for result in results:
        _print_result(result)
    say(f"The report, with feature importances: {report}\n")
    shifts = shifts_from_training(rows, in_use.get("accuracy"), trained.get("accuracy"), routing)
    say_changes(shifts)
    if changed := [
        target for target in TARGETS if target != "accuracy" and in_use.get(target) is not trained.get(target)
    ]:
        say(f"The predictions of {', '.join(changed).replace('_', ' ')} are new, so expected times may differ.")
    if not shifts:
        say("Labels count as soon as they arrive, with no training. `lmedge models` shows where each kind goes.")


def _load(models: ModelStore) -> dict[Target, Trained]:
    in_use: dict[Target, Trained] = {}
    for target in TARGETS:
        try:
            if model := models.load(target):
                in_use[target] = model
        except ModelError as error:
            _warn(f"{error} Training goes on without it.")
    return in_use


def _train(
    rows: list[Observation], in_use: dict[Target, Trained], models: ModelStore, rater: Rater
) -> tuple[list[Result], dict[Target, Trained]]:
    """The results, and the models that are in use afterwards."""
    results, trained, console = [], {}, Console(stderr=True)
    steps = track(
        train(rows, in_use, rater=rater),
        "Training",
        len(TARGETS),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    for result, model in steps:
        if model is None:
            # Also one that could not be loaded, which the server would go on reporting.
            models.retire(result.target)
        elif result.decision == "adopted":
            models.save(model)
        if model:
            trained[result.target] = model
        results.append(result)
    return results, trained


def _read(data_dir: Path) -> tuple[list[Observation], int]:
    with contextlib.closing(TraceStore(data_dir, read_only=True)) as store:
        last_seq = store.last_seq()
        return list(decode(store.scan(f"seq <= ? AND {TEACHING}", [last_seq]), described_tags(store))), last_seq


def _print_result(result: Result) -> None:
    say(f"{result.target}: {decision(result)}", "bold")
    if result.measures:
        say(rows_used(result))
        headers, rows = measure_table(result)
        print_table([headers[0], *(f">{header}" for header in headers[1:])], rows)
    say()


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)
