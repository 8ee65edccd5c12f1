"""Measures as lines of text."""

from collections.abc import Iterable, Iterator

from lmedge_predictors.training.measures import Measures


def as_lines(results: Iterable[tuple[str, Measures]]) -> Iterator[str]:
    for name, found in results:
        yield f"{name:<48} " + "  ".join(f"{measure} {value:.3f}" for measure, value in found.items())
