"""The paper's measures, and calibration."""

import numpy as np

from lmedge_predictors.trained.forest import Vector

Measures = dict[str, float]
_BINS = 10
# A gain must be this share of the loss, and beyond what chance gives one time in twenty.
LEAST_GAIN, _LEAST_Z = 0.005, 1.64
_NEGLIGIBLE_LOSS = 1e-4


def chances(log_odds: Vector) -> Vector:
    chance: Vector = 1 / (1 + np.exp(-np.clip(log_odds, -12, 12)))
    return chance


def losses(observed: Vector, predicted: Vector, binary: bool) -> Vector:
    """Of each row: log loss, given log-odds, or else squared error."""
    return np.logaddexp(0, predicted) - observed * predicted if binary else (observed - predicted) ** 2


def is_clearly_lower(new: Vector, old: Vector, prompts: np.ndarray) -> bool:
    """Of two losses for each row. Rows of one prompt rise and fall together, so the test counts prompts."""
    if (old - new).mean() < max(LEAST_GAIN * old.mean(), _NEGLIGIBLE_LOSS):
        return False
    gains = np.bincount(prompts, old - new)
    return len(gains) > 1 and bool(gains.mean() > _LEAST_Z * gains.std(ddof=1) / np.sqrt(len(gains)))


def at_best_level(observed: Vector, log_odds: Vector) -> Vector:
    """The log-odds, all moved by the one amount that fits these labels best."""
    shifts = np.linspace(-4, 4, 81)
    return log_odds + float(min(shifts, key=lambda shift: losses(observed, log_odds + shift, binary=True).sum()))


def r_squared(observed: Vector, predicted: Vector) -> float:
    spread = float(np.var(observed))
    return 1 - float(np.mean((observed - predicted) ** 2)) / spread if spread > 1e-18 else float("nan")


def regression(observed: Vector, predicted: Vector) -> Measures:
    """Both must be positive."""
    return {
        "R²": r_squared(observed, predicted),
        "RMSE": float(np.sqrt(np.mean((observed - predicted) ** 2))),
        "log R²": r_squared(np.log(observed), np.log(predicted)),
        "median error": float(np.median(np.abs(predicted / observed - 1))),
    }


def classification(observed: Vector, chance: Vector) -> Measures:
    """Precision, recall and F1 are macro averages over "right" and "wrong", at a threshold of a half."""
    by_class = []
    for actual, said in ((observed > 0.5, chance > 0.5), (observed <= 0.5, chance <= 0.5)):
        hits, actual_count, said_count = int((actual & said).sum()), int(actual.sum()), int(said.sum())
        by_class.append(
            (hits / max(said_count, 1), hits / max(actual_count, 1), 2 * hits / max(actual_count + said_count, 1))
        )
    precision, recall, f1 = np.mean(by_class, axis=0).tolist()
    return {
        "precision": precision,
        "recall": recall,
        "F1": f1,
        "calibration error": sum(abs(said - was) * n for said, was, n in reliability(observed, chance)) / len(observed),
        "Brier": float(np.mean((observed - chance) ** 2)),
    }


def reliability(observed: Vector, chance: Vector) -> list[tuple[float, float, int]]:
    """For each tenth of the scale: the mean chance given, the share that was right, and the rows."""
    bins = np.minimum((chance * _BINS).astype(int), _BINS - 1)
    members = (bins == number for number in np.unique(bins))
    return [(float(chance[m].mean()), float(observed[m].mean()), int(m.sum())) for m in members]
