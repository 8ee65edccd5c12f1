"""ZeroEval's per-prompt outcomes. Half of the prompts are fitted on, and only the other half are measured."""

import csv
import functools
import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from random import Random

from msgspec.structs import replace

from lmedge_config.schema import SettingsError
from lmedge_lab.evaluation.outcomes import Answer, read_answers
from lmedge_lab.evaluation.prior_fitting import fit_prior
from lmedge_lab.simulation.outcomes import Outcome, Question, Source, drawn_question
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.tags import listed
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.quality_prior import QualityPrior, shipped_prior
from lmedge_predictors.tag import Tag
from lmedge_predictors.training.trainer import train
from lmedge_predictors.traits import traits_of

_DATASET = "zeroeval"
_ALSO_IN_THE_PRIOR = ("mmlu_pro", "quant_llama3.1_8b")
# The outcomes are those of the original weights, which say little about a coarser quantization than this.
_LEAST_BITS = 4.5
_TAGS_NAMED = 4


def recorded_source(scenario: Scenario, data: Path, split_seed: int = 0) -> Source:
    """Fitted once in a process for each folder, set of tags and split."""
    folder = next((place for place in (data, data / "quality") if (place / _DATASET).is_dir()), None)
    if folder is None:
        raise SettingsError(f"{data} holds no outcomes: it needs a folder {_DATASET} or quality/{_DATASET}")
    models = {answer.model for answer in _answers(folder, _DATASET)}
    for key, model in scenario.outcome_models.items():
        if model not in models:
            known = ", ".join(sorted(models))
            raise SettingsError(f"{scenario.name}: tags.{key}.outcomes: {folder} has no {model!r}, only {known}")
    tags = [listed(tag) for tag in scenario.tags]
    pairs = tuple((tag, scenario.outcome_models.get(tag.key) or _model_of(tag, models)) for tag in tags)
    return _source(folder, pairs, split_seed)


def _model_of(tag: Tag, models: Collection[str]) -> str | None:
    name, _, variant = tag.key.rpartition(":")
    model = f"{name}-{variant.partition('-')[0]}"
    return model if model in models and traits_of(tag).bits >= _LEAST_BITS else None


@functools.cache
def _answers(folder: Path, dataset: str, bare: bool = False) -> list[Answer]:
    try:
        return read_answers(folder, dataset, bare)
    except KeyError as error:
        raise SettingsError(f"{folder / dataset}: a column or a prompt is missing: {error}") from None
    except (OSError, EOFError, ValueError, TypeError, csv.Error, zlib.error) as error:
        raise SettingsError(f"{folder / dataset} cannot be read: {error}") from None


def _measured_texts(folder: Path, split_seed: int) -> set[str]:
    texts = sorted({answer.prompt for answer in _answers(folder, _DATASET)})
    return set(Random(split_seed).sample(texts, len(texts) // 2))


@functools.cache
def _prior(folder: Path, split_seed: int) -> QualityPrior:
    """The shipped prior has seen every prompt. Its quantization part comes from other data, and is kept."""
    measured = _measured_texts(folder, split_seed)
    wrapped, bare = _answers(folder, _DATASET), _answers(folder, _DATASET, bare=True)
    measured |= {question.prompt for whole, question in zip(wrapped, bare, strict=True) if whole.prompt in measured}
    answers = [answer for answer in (*wrapped, *bare) if answer.prompt not in measured]
    for dataset in _ALSO_IN_THE_PRIOR:
        if (folder / dataset).is_dir():
            pairs = zip(_answers(folder, dataset), _answers(folder, dataset, bare=True), strict=True)
            answers += [whole for whole, question in pairs if measured.isdisjoint((whole.prompt, question.prompt))]
    return fit_prior(answers, shipped_prior().fitted.quantization)


@functools.cache
def _source(folder: Path, pairs: tuple[tuple[Tag, str | None], ...], split_seed: int) -> Source:
    by_text: dict[str, dict[str, Answer]] = defaultdict(dict)
    for answer in _answers(folder, _DATASET):
        if answer.correct is not None:
            by_text[answer.prompt][answer.model] = answer
    real = [(tag, model) for tag, model in pairs if model]
    drawn = [tag for tag, model in pairs if not model]
    complete = [text for text, answers in by_text.items() if all(model in answers for _, model in real)]
    held_out = _measured_texts(folder, split_seed)
    measured, fitting = [t for t in complete if t in held_out], [t for t in complete if t not in held_out]
    if not measured or not fitting:
        raise SettingsError(f"{folder / _DATASET}: too few prompts have outcomes for all of the scenario's tags")
    prior = _prior(folder, split_seed)
    untrained = Predictor(prior)

    def question(text: str) -> Question:
        guessed, answers = drawn_question(text, drawn, untrained), by_text[text]
        known = {tag.key: Outcome(answers[model].tokens, bool(answers[model].correct)) for tag, model in real}
        return Question(text, guessed.kind, {**guessed.outcomes, **known})

    seen = [by_text[text][model]._replace(tag=replace(tag, digest="")) for text in fitting for tag, model in real]
    label = _label(len(measured), len(fitting), [tag.key for tag, _ in real], [tag.key for tag in drawn])
    return Source(label, list(map(question, measured)), list(map(question, fitting)), _trained(seen, prior))


def _trained(answers: Sequence[Answer], prior: QualityPrior) -> Predictor:
    rows = [answer.observation(seq) for seq, answer in enumerate(answers, 1)]
    predictor = Predictor(prior)
    for result, model in train(rows, {}, prior):
        predictor.install(result.target, predictor.prepare(result.target, model, []))
    predictor.observe(rows)
    return predictor


def _label(measured: int, fitting: int, real: Sequence[str], drawn: Sequence[str]) -> str:
    prompts = f"{measured:,} ZeroEval prompts, apart from the {fitting:,} fitted on"
    if not drawn:
        return f"{prompts}; real outcomes"
    if not real:
        return f"{prompts}; outcomes drawn from the priors, not measured, since the data has none for these tags"
    others = ", ".join(drawn) if len(drawn) <= _TAGS_NAMED else f"the other {len(drawn)} tags"
    return f"{prompts}; real outcomes for {', '.join(real)}; drawn from the priors, not measured, for {others}"
