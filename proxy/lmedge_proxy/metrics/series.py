"""Finds a metric's series by its labels, several times faster than the library, which checks them and takes a lock."""

from typing import Generic, TypeVar

from prometheus_client import Counter, Histogram

_Metric = TypeVar("_Metric", Counter, Histogram)


class Series(dict[tuple[str, ...] | str, _Metric], Generic[_Metric]):
    def __init__(self, metric: _Metric) -> None:
        self._metric: _Metric = metric

    def __missing__(self, labels: tuple[str, ...] | str) -> _Metric:
        series = self[labels] = self._metric.labels(labels) if isinstance(labels, str) else self._metric.labels(*labels)
        return series

    def forget(self, **labels: str) -> None:
        self._metric.remove_by_labels(labels)
        self.clear()
