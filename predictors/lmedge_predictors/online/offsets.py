"""Running corrections to the length of answers, by tag and by kind of prompt.

A surprise is shared among three offsets in proportion to how unsure each still is. The one that all
tags share takes what is due to this site's prompts, so that a tag never tried does not keep looking
briefer or wordier than the rest. A tag's own offsets are kept under its digest, and so end with it.
Imported traces name no digest, and what they show holds for any.
"""

from collections.abc import Hashable, Sequence

from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import LENGTH
from lmedge_predictors.tag import Tag

# How far off the layer below may be: for all tags on one kind of prompt, for one tag, and for one tag on one kind.
KIND_VARIANCE, TAG_VARIANCE, TAG_KIND_VARIANCE = 0.4, 0.15, 0.1
# An offset never grows surer than this share of its first doubt, so it can follow a change.
_LEAST_DOUBT = 0.02
_LARGEST_SURPRISE = 1.5


class Offsets:
    def __init__(self) -> None:
        self._means: dict[Hashable, float] = {}
        self._variances: dict[Hashable, float] = {}

    def correct(
        self, base: Sequence[float], kind: str, tags: Sequence[tuple[Tag, bool]], profiling: bool = False
    ) -> list[float]:
        """`base` is the layer below's prediction for each tag, given with whether it will think."""
        mean = self._means.get
        shared = [mean((kind, thinks, profiling), 0.0) for thinks in (False, True)]
        corrected = []
        for value, (tag, thinks) in zip(base, tags, strict=True):
            for digest in {tag.digest, ""}:
                if (own := mean((tag.key, digest))) is not None:
                    value += own + mean((tag.key, digest, kind, thinks), 0.0)
            corrected.append(value + shared[thinks])
        return corrected

    def observe(self, observation: Observation, base: float) -> None:
        tag, kind, thinks = observation.tag, observation.features.kind, observation.thinks
        if (observed := LENGTH.observed(observation)) is None:
            return
        [predicted] = self.correct([base], kind, [(tag, thinks)], observation.profiling)
        # An answer that was cut short says only that it would have been longer.
        if observation.cut_short and observed < predicted:
            return
        # One answer of a freak length says little about the next.
        observed = min(max(observed, predicted - _LARGEST_SURPRISE), predicted + _LARGEST_SURPRISE)
        first_doubts: dict[Hashable, float] = {
            (kind, thinks, observation.profiling): KIND_VARIANCE,
            (tag.key, tag.digest): TAG_VARIANCE,
            (tag.key, tag.digest, kind, thinks): TAG_KIND_VARIANCE,
        }
        variances = {key: self._variances.get(key, first) for key, first in first_doubts.items()}
        slope, curvature = LENGTH.evidence(observed, predicted)
        # The order of a file's rows is not the order of time, so its last rows count no more than its first.
        least_doubt = _LEAST_DOUBT if tag.digest else 0.0
        damping = 1 + curvature * sum(variances.values())
        for key, variance in variances.items():
            self._means[key] = self._means.get(key, 0.0) + variance * slope / damping
            self._variances[key] = max(variance - variance**2 * curvature / damping, least_doubt * first_doubts[key])
