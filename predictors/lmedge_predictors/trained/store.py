"""Trained models on disk. Nothing here is pickled.

The folder `models` holds these files:

- TARGET.json is the manifest. It has `format`, `feature_version`, and the `model` with its SHA-256: the newest trace
  seen, the tags met, and the files below with their own hashes. For accuracy and length it also has the prior that was
  trained on, each tag's offsets, the kinds that the trees answer for, and the calibration.
- TARGET-ID.xgboost.json or TARGET-ID.lightgbm.txt has the trees, in the library's own format. They add to a margin.
- TARGET-ID.words.npy has the word weights, as a plain NumPy array.
- TARGET-ID-rehearsal.* are the same, fitted without the held-out prompts, for comparing a later model with this one.
- last_training.json, training.lock and report.html say how far training got, lock it, and report on it.
"""

import hashlib
import io
import os
import secrets
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from lmedge_predictors.features.extraction import FEATURE_VERSION
from lmedge_predictors.outcomes import ACCURACY, LENGTH, TARGETS, Target
from lmedge_predictors.trained.forest import Forest, Library, Matrix
from lmedge_predictors.trained.migration import from_format_1
from lmedge_predictors.trained.outcome_model import Linear, OutcomeInputs, OutcomeModel
from lmedge_predictors.trained.run_model import MetTags, RunModel

FOLDER = "models"
FORMAT = 2
_TREE_SUFFIXES = {"xgboost": "xgboost.json", "lightgbm": "lightgbm.txt"}


class ModelError(Exception):
    pass


class Fit(NamedTuple):
    """One set of trees. Accuracy and length also have the parts that come before the trees."""

    library: Library
    trees: bytes
    linear: Linear | None = None
    word_weights: Matrix | None = None
    met: MetTags = frozenset()

    def limited_to(self, kinds: frozenset[str]) -> "Fit":
        """With trees that are asked only on these kinds of prompt."""
        if self.linear is None or self.linear.kinds <= kinds:
            return self
        return self._replace(linear=msgspec.structs.replace(self.linear, kinds=self.linear.kinds & kinds))

    def run_model(self) -> RunModel:
        return RunModel(Forest(self.library, self.trees), self.met)

    def outcome_model(self, target: Target) -> OutcomeModel:
        if self.linear is None or self.word_weights is None:
            raise ValueError(f"a model of {target} needs its tags and word weights")
        outcome = ACCURACY if target == "accuracy" else LENGTH
        return OutcomeModel(OutcomeInputs(outcome, self.linear, self.word_weights), Forest(self.library, self.trees))


class Trained(NamedTuple):
    target: Target
    trained_at: float
    last_seq: int  # the newest trace that it has seen
    full: Fit
    # Fitted without the held-out prompts, so that a later model can be compared with this one on them.
    rehearsal: Fit


class _File(Struct):
    name: str
    sha256: str


class _Part(Struct):
    library: Library
    trees: _File
    word_weights: _File | None
    linear: Linear | None
    met: MetTags


class _Versions(Struct):
    format: int
    feature_version: int


class _Manifest(_Versions):
    sha256: str
    model: msgspec.Raw


class _Model(Struct):
    trained_at: float
    last_seq: int
    full: _Part
    rehearsal: _Part


class ModelStore:
    """A model is in use from the moment that its manifest, <target>.json, is renamed into place."""

    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / FOLDER

    def stamp(self, target: Target) -> tuple[int, int] | None:
        """Changes whenever the target's model does."""
        try:
            status = self._path(target).stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def load(self, target: Target) -> Trained | None:
        """None if there is no model. Raises ModelError for one that is damaged or outdated."""
        path = self._path(target)
        if self.stamp(target) is None:
            return None
        try:
            raw = path.read_bytes()
            versions = msgspec.json.decode(raw, type=_Versions)
            if versions.format not in (1, FORMAT) or versions.feature_version != FEATURE_VERSION:
                raise ModelError(
                    f"The model {path} has format {versions.format} and feature version {versions.feature_version}, "
                    f"where this LMEdge uses {FORMAT} and {FEATURE_VERSION}."
                )
            manifest = msgspec.json.decode(raw, type=_Manifest)
            body = _checked(bytes(manifest.model), manifest.sha256, path.name)
            model = msgspec.json.decode(from_format_1(body, target) if versions.format == 1 else body, type=_Model)
            fits = self._read(model.full), self._read(model.rehearsal)
        except (OSError, ValueError, msgspec.DecodeError) as error:
            raise ModelError(f"The model {path} is damaged: {error}. `lmedge train` replaces it.") from None
        return Trained(target, model.trained_at, model.last_seq, *fits)

    def save(self, model: Trained) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        stem = f"{model.target}-{secrets.token_hex(4)}"
        parts = self._write(model.full, stem), self._write(model.rehearsal, f"{stem}-rehearsal")
        body = msgspec.json.format(msgspec.json.encode(_Model(model.trained_at, model.last_seq, *parts)))
        manifest = _Manifest(FORMAT, FEATURE_VERSION, hashlib.sha256(body).hexdigest(), msgspec.Raw(body))
        draft = self._write_file(f"{stem}.draft", msgspec.json.encode(manifest))
        (self.folder / draft.name).replace(self._path(model.target))
        self._remove_files(model.target, but=stem)

    def retire(self, target: Target) -> None:
        self._path(target).unlink(missing_ok=True)
        self._remove_files(target)

    def stamps(self) -> dict[Target, tuple[int, int] | None]:
        return {target: self.stamp(target) for target in TARGETS}

    def _path(self, target: Target) -> Path:
        return self.folder / f"{target}.json"

    def _remove_files(self, target: Target, but: str = "/") -> None:
        for path in self.folder.glob(f"{target}-*"):
            if not path.name.startswith(but):
                path.unlink(missing_ok=True)

    def _read(self, part: _Part) -> Fit:
        weights = None
        if part.word_weights:
            weights = np.load(io.BytesIO(self._read_file(part.word_weights)), allow_pickle=False)
        return Fit(part.library, self._read_file(part.trees), part.linear, weights, part.met)

    def _read_file(self, file: _File) -> bytes:
        return _checked((self.folder / Path(file.name).name).read_bytes(), file.sha256, file.name)

    def _write(self, fit: Fit, stem: str) -> _Part:
        weights = None
        if fit.word_weights is not None:
            np.save(packed := io.BytesIO(), fit.word_weights, allow_pickle=False)
            weights = self._write_file(f"{stem}.words.npy", packed.getvalue())
        trees = self._write_file(f"{stem}.{_TREE_SUFFIXES[fit.library]}", fit.trees)
        return _Part(fit.library, trees, weights, fit.linear, fit.met)

    def _write_file(self, name: str, content: bytes) -> _File:
        with (self.folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return _File(name, hashlib.sha256(content).hexdigest())


def _checked(content: bytes, sha256: str, name: str) -> bytes:
    if hashlib.sha256(content).hexdigest() != sha256:
        raise ValueError(f"{name} is not as it was written")
    return content
