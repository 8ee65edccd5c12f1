"""Time, memory and compute on requests to a real Ollama, in time order."""

import csv
import gzip
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import features_of, request_of
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.inputs import run_inputs
from lmedge_predictors.training import measures
from lmedge_predictors.training.run_problem import UNITS, replay
from lmedge_predictors.training.trainer import train
from lmedge_predictors.traits import tag_from_name

_TRAINING_SHARE = 0.7
_MAX_TOKENS = 256
# What that server listed for SmolLM2 135M.
_FILE_BYTES = {"Q2_K": 88_202_105, "Q4_1": 98_362_745, "Q8_0": 144_811_385, "FP16": 270_886_264}
_KV_BYTES_PER_TOKEN = 23_040


def check_timings(path: Path) -> Iterator[tuple[str, measures.Measures]]:
    """Every request is predicted before it is seen. Trees are trained once, on the first 70%."""
    with gzip.open(path, "rt", encoding="utf-8", newline="") as lines:
        records = list(csv.DictReader(lines))
    blocks = [(record["model"], record["threads"], record["num_ctx"]) for record in records]
    rows = [_observation(record, i, cold=i == 0 or blocks[i] != blocks[i - 1]) for i, record in enumerate(records)]
    cut = round(len(rows) * _TRAINING_SHARE)
    models = {result.target: model for result, model in train(rows[:cut], {})}

    predictor, lengths = Predictor(), []
    for record, row in zip(records, rows, strict=True):
        request = replace(request_of(record["prompt"]), max_tokens=_MAX_TOKENS)
        predicted = predictor.predict(request, row.features, [row.tag])
        lengths.append((predicted.prompt_tokens[0], predicted.answer_tokens[0]))
        predictor.observe([row])

    estimates = list(replay(rows))
    for target in UNITS:
        own = [estimate for estimate in estimates if estimate.target == target]
        late = np.array([(estimate.row.seq or 0) >= cut for estimate in own])
        observed, estimated = np.array([(estimate.observed, estimate.estimated) for estimate in own]).T
        yield f"{target}: running estimates, all requests", measures.regression(observed, estimated)
        yield f"{target}: running estimates, last 30%", measures.regression(observed[late], estimated[late])
        if model := models[target]:
            counts = zip(*((e.row.timings.prompt_tokens, e.row.timings.answer_tokens) for e in own), strict=True)
            tags = [estimate.row.tag for estimate in own]
            factors = model.full.run_model().factors(run_inputs(next(counts), next(counts), tags), tags)
            yield f"{target}: with trees, last 30%", measures.regression(observed[late], (estimated * factors)[late])
        if target == "time":
            guessed = np.array([np.sum(np.divide(lengths[e.row.seq or 0], e.rates[1:])) for e in own])
            yield "time: with the predicted length, all requests", measures.regression(observed, guessed)


def _observation(record: dict[str, str], seq: int, cold: bool) -> Observation:
    durations = ("load_duration", "prompt_eval_duration", "eval_duration", "total_duration")
    load_s, prefill_s, decode_s, total_s = (float(record[name]) / 1e9 for name in durations)
    return Observation(
        features=features_of(record["prompt"]),
        tag=_tag(record["model"]),
        timings=Timings(
            int(record["prompt_eval_count"]), int(record["eval_count"]), load_s, prefill_s, decode_s, total_s
        ),
        node=record["threads"],
        seq=seq,
        cold=cold,
        cut_short=record["done_reason"] == "length",
        window=int(record["num_ctx"]),
        memory_bytes=int(record["rss_bytes"]),
        compute_cores=float(record["cpu_s"]) / total_s,
    )


def _tag(name: str) -> Tag:
    named = tag_from_name(name)
    return replace(named, file_bytes=_FILE_BYTES[named.quantization], kv_bytes_per_token=_KV_BYTES_PER_TOKEN)
