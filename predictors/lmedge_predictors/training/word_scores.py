"""A weight for each bucket of words: ridge regression on what the layers before it get wrong."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from lmedge_predictors.features.signature import BUCKETS, buckets_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.trained.outcome_model import LEAST_RARITY
from lmedge_predictors.training.split import prompt_numbers

_PENALTY = 3.5
_FOLDS = 6
# Answers to one prompt share its quirks, so more of them add less and less.
_HALF_WEIGHT_ROWS = 1.0


class Words:
    """The words of each row's prompt, weighted as for TF-IDF."""

    def __init__(self, rows: Sequence[Observation]) -> None:
        self._prompts = prompt_numbers(rows)
        _, firsts = np.unique(self._prompts, return_index=True)
        buckets = [buckets_of(rows[i].features.word_hashes) for i in firsts.tolist()]
        ends = np.cumsum([0, *map(len, buckets)])
        present = sparse.csr_matrix((np.ones(ends[-1]), np.concatenate(buckets), ends), shape=(len(buckets), BUCKETS))
        self.rarity = np.log(
            (len(buckets) + 2) / (1 + np.minimum(np.bincount(present.indices, minlength=BUCKETS), len(buckets)))
        )
        lengths = np.sqrt(present @ self.rarity + LEAST_RARITY)
        self._matrix = (sparse.diags(1 / lengths) @ present @ sparse.diags(np.sqrt(self.rarity))).tocsr()

    def fit(self, errors: Vector) -> tuple[Vector, Vector]:
        """`errors` is NaN for a row that is not to count.

        Returns the weights, and each row's score from weights that were fitted without its prompt. Trees
        trained on scores that had seen the answer would trust them too much.
        """
        counts = np.bincount(self._prompts, ~np.isnan(errors))
        used = np.flatnonzero(counts)
        words, trust = self._matrix[used], counts[used] / (counts[used] + _HALF_WEIGHT_ROWS)
        means = np.bincount(self._prompts, np.nan_to_num(errors))[used] / counts[used]
        scores = np.zeros(len(counts))
        for fold in range(_FOLDS):
            scores[fold::_FOLDS] = self._matrix[fold::_FOLDS] @ _ridge(words, means, trust * (used % _FOLDS != fold))
        return _ridge(words, means, trust) * np.sqrt(self.rarity), scores[self._prompts]


def _ridge(words: sparse.csr_matrix, means: Vector, trust: Vector) -> Vector:
    turned = words.T

    def normal(weights: Vector) -> Vector:
        product: Vector = turned @ (trust * (words @ weights)) + _PENALTY * weights
        return product

    solution: Vector = cg(LinearOperator((BUCKETS, BUCKETS), normal), turned @ (trust * means), rtol=1e-3, maxiter=60)[
        0
    ]
    return solution
