"""What the trainer needs to know of a target."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import Target
from lmedge_predictors.trained.forest import Matrix, Vector
from lmedge_predictors.trained.outcome_model import Linear
from lmedge_predictors.trained.store import Fit
from lmedge_predictors.training.boosting import Shape, Table
from lmedge_predictors.training.measures import Measures


class Prepared(NamedTuple):
    """Everything but the trees."""

    rows: Sequence[Observation]
    table: Table
    columns: Sequence[str]
    linear: Linear | None = None
    word_weights: Matrix | None = None


class Problem(ABC):
    """Predictions and observations are log-odds and labels for accuracy, and logarithms for the rest."""

    target: Target
    unit: str
    shape: Shape
    binary = False
    rows: Sequence[Observation]  # those that observed the target
    held_out_observed: Vector

    @abstractmethod
    def prepare(self, everything: bool) -> Prepared | None:
        """With or without the held-out prompts. None if no tag has enough rows."""

    @abstractmethod
    def predict_held_out(self, fit: Fit | None, last_seq: int) -> Vector:
        """What a server would predict with these trees, trained up to `last_seq`, or with none."""

    @abstractmethod
    def measures(self, predicted: Vector) -> Measures: ...

    @abstractmethod
    def naive(self) -> float:
        """The mean of the rows that are not held out."""

    def where_useful(self, fit: Fit, predicted: Vector, without_trees: Vector) -> Fit | None:
        """The fit, limited to where its held-out predictions are of use. None if they are so nowhere."""
        return fit
