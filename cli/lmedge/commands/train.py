"""`lmedge train`."""

import contextlib
import sqlite3
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import track

from lmedge.failure import CommandError
from lmedge.terminal import print_json, print_table, say
from lmedge.training_lock import training_lock
from lmedge_lab.reports.training import decision, measure_table, rows_used, training_report
from lmedge_lab.reports.training_data import as_data
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import TARGETS, Target
from lmedge_predictors.trained.store import ModelError, ModelStore, Trained
from lmedge_predictors.training.boosting import LIBRARIES, missing_libraries
from lmedge_predictors.training.trainer import Result, train
from lmedge_proxy.learning.observations import TEACHING, decode, described_tags
from lmedge_proxy.learning.training_record import TrainingRecord, record_training
from lmedge_proxy.registry.store import FILE_NAME, RegistryError, TraceStore


def run_train(data_dir: Path, report: Path | None, as_json: bool) -> None:
    if not (data_dir / FILE_NAME).exists():
        raise CommandError(
            f"There are no traces in {data_dir} to train on. Serve some requests, or run `lmedge profile` or "
            "`lmedge traces import`. A server with another folder needs --data-dir."
        )
    for library, reason in missing_libraries().items():
        _warn(f"{library} cannot be used: {reason}. It needs the system's OpenMP library (libgomp or libomp).")
    if len(missing_libraries()) == len(LIBRARIES):
        raise CommandError("Neither XGBoost nor LightGBM can be used, so nothing can be trained.")
    models = ModelStore(data_dir)
    report = report or models.folder / "report.html"
    try:
        with training_lock(models.folder):
            results = _train(data_dir, models)
            report.write_text(training_report(results), encoding="utf-8")
    except (RegistryError, OSError, sqlite3.Error) as error:
        raise CommandError(f"Training stopped: {error}") from None
    if as_json:
        print_json([as_data(result) for result in results])
        return
    for result in results:
        _print_result(result)
    say(f"The report, with feature importances: {report}")


def _train(data_dir: Path, models: ModelStore) -> list[Result]:
    rows, last_seq = _read(data_dir)
    in_use: dict[Target, Trained] = {}
    for target in TARGETS:
        try:
            if model := models.load(target):
                in_use[target] = model
        except ModelError as error:
            _warn(f"{error} Training goes on without it.")
    results, console = [], Console(stderr=True)
    steps = track(
        train(rows, in_use), "Training", len(TARGETS), console=console, transient=True, disable=not console.is_terminal
    )
    for result, model in steps:
        if model is None:
            # Also one that could not be loaded, which the server would go on reporting.
            models.retire(result.target)
        elif result.decision == "adopted":
            models.save(model)
        results.append(result)
    record_training(data_dir, TrainingRecord(last_seq, len(rows)))
    return results


def _read(data_dir: Path) -> tuple[list[Observation], int]:
    with contextlib.closing(TraceStore(data_dir)) as store:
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
