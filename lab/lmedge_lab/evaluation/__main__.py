"""python -m lmedge_lab.evaluation"""

from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from lmedge_lab.catalogue.facts import known_generations
from lmedge_lab.catalogue.fitting import fit_catalogue
from lmedge_lab.catalogue.results import read_results
from lmedge_lab.catalogue.writing import as_text
from lmedge_lab.evaluation import prior_fitting
from lmedge_lab.evaluation.catalogue_check import check_catalogue
from lmedge_lab.evaluation.cost_check import check_cost
from lmedge_lab.evaluation.devices_check import check_devices
from lmedge_lab.evaluation.labels_check import check_labels
from lmedge_lab.evaluation.lines import as_lines
from lmedge_lab.evaluation.prior_check import check_prior, check_untrained
from lmedge_lab.evaluation.timings_check import check_timings
from lmedge_lab.evaluation.trained_check import check_reuse, check_trained
from lmedge_predictors.training.measures import Measures

_LAYOUT = """Checks and fits the predictors on public data, which is not part of LMEdge.

FOLDER holds the folders `quality` and `abilities`. ZeroEval's and MMLU-Pro's labels are derived by rule from the
published answers. Lengths are characters divided by 3.6.

\b
quality/NAME                       zeroeval, mmlu_pro, alpaca_eval, quant_llama3.1_8b, quant_humaneval15
abilities/NAME                     ifeval, textclass, extraction, confidence_mmlu, mixed_tasks
NAME/prompts.jsonl.gz              id, task, prompt, and question where it differs
NAME/outcomes.csv.gz               prompt_id, model (such as gemma2-9b), quant, correct, response_chars, score
accuracy.csv, in both              dataset, task, model, accuracy, mean_score
abilities/benchmark_scores.csv.gz  source, model, source_model, mode, benchmark, score
quality/quant_accuracy.csv         source, model, quant, task, n, accuracy

The scores are for partial credit. The gzipped CSV of `timings` has prompt, model, threads, num_ctx, cpu_s, rss_bytes,
and Ollama's done_reason, counts and durations.
"""

app = typer.Typer(
    help=_LAYOUT, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _quality_folder(folder: Path) -> Path:
    return (folder / "quality" if (folder / "quality").is_dir() else folder).resolve()


_HELP = "The folder of public outcomes, `quality`, or the one that holds it and `abilities`."
Folder = Annotated[Path, typer.Argument(exists=True, file_okay=False, callback=_quality_folder, help=_HELP)]


@app.command("fit-catalogue")
def write_catalogue(folder: Folder) -> None:
    """Fit the shipped catalogue again, and write it in place. Then run fit-prior, which builds on it."""
    catalogue = fit_catalogue(known_generations(), read_results(folder.parent))
    path = Path(str(files("lmedge_predictors.catalogue") / "catalogue.json"))
    path.write_text(as_text(catalogue), "utf-8")
    print(f"Wrote {path}")


@app.command("fit-prior")
def fit_prior(folder: Folder) -> None:
    """Fit the shipped prior again, and write it in place."""
    quantization = prior_fitting.fit_quantization(prior_fitting.read_ladders(folder))
    prior = prior_fitting.fit_prior(prior_fitting.fitting_answers(folder), quantization)
    path = Path(str(files("lmedge_predictors") / "quality_prior.json"))
    path.write_bytes(msgspec.json.format(msgspec.json.encode(prior)) + b"\n")
    print(f"Wrote {path}")


@app.command()
def catalogue(folder: Folder) -> None:
    """How often the first choice among four models is clearly wrong, with families left out of the fit."""
    _print(check_catalogue(folder.parent))


@app.command()
def prior(folder: Folder) -> None:
    """The choice of tag for each prompt with no labels, for families that were left out of every fit."""
    _print(check_prior(folder))


@app.command()
def untrained(folder: Folder) -> None:
    """The choice of tag for each prompt with no labels, by the catalogue as it is shipped."""
    _print(check_untrained(folder))


@app.command()
def labels(folder: Folder) -> None:
    """How far the tag rated best is from the true best, after a few labelled questions for each tag."""
    _print(check_labels(folder))


@app.command()
def trained(folder: Folder) -> None:
    """Trained accuracy and length on ZeroEval, cross-validated."""
    _print(check_trained(folder))


@app.command()
def reuse(folder: Folder) -> None:
    """What near-duplicate prompts add."""
    _print(check_reuse(folder))


@app.command()
def timings(file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)]) -> None:
    """Time, memory and compute on measured requests."""
    _print(check_timings(file))


@app.command()
def devices(folder: Annotated[Path, typer.Argument(exists=True, file_okay=False)]) -> None:
    """The simulator's device presets against published speeds."""
    try:
        _print(check_devices(folder))
    except OSError as error:
        raise typer.BadParameter(f"{error.filename} cannot be read: {error.strerror}") from None


@app.command()
def cost() -> None:
    """The time and memory that predicting and training take. Needs no data."""
    _print(check_cost())


def _print(lines: Iterable[tuple[str, Measures]]) -> None:
    for line in as_lines(lines):
        print(line, flush=True)


if __name__ == "__main__":
    app()
