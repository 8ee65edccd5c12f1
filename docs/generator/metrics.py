"""The page of metrics, from the server's own collectors, and of alerts, from their rules."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import yaml
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.metrics import MetricWrapperBase
from tables import table

from lmedge_config.schema import NodeSettings, Settings
from lmedge_proxy.metrics.live_state import LiveState
from lmedge_proxy.metrics.requests import Metrics
from lmedge_proxy.monitoring.gauges import ResourceGauges
from lmedge_router.buffer.interface import Backlog
from lmedge_router.state.cluster import Cluster

_ALERTS = Path(__file__).resolve().parents[2] / "docker/prometheus/alerts.yml"
_INTRODUCTION = """\
`/metrics` is in Prometheus's format. A label's values come from the settings or from a node, never from a client. A
gauge whose value is unknown has no sample. On Linux there are also the usual `process_*`, as `lmedge_process_*`.

With [workers](settings.md), scrape the port as one target. Counters and histograms are sums over all workers, those
that died included. The `*_up` gauges of the buffer, the registry and the settings are 0 if any worker's is. Gauges of
the queue and the nodes are as the answering worker sees them, and another worker's own gauges can be 0.5 s old.

A node that leaves takes its gauges with it, and its counters 15 minutes later. Once 2,000 nodes have left, a worker
counts further ones under their DNS entry's name, since its files of counts cannot shrink."""


def metrics_page() -> Iterator[str]:
    yield "# Metrics and alerts"
    yield _INTRODUCTION
    yield table(("Metric", "Type", "Labels", "Meaning"), sorted(_metrics()))
    yield "## Alerts"
    yield "These are in [alerts.yml](../../docker/prometheus/alerts.yml). `LMEdgeDown` names the job `lmedge`."
    rules = (rule for group in yaml.safe_load(_ALERTS.read_text("utf-8"))["groups"] for rule in group["rules"])
    yield table(("Alert", "Severity", "Means", "Condition", "For"), map(_alert, rules))


def _alert(rule: dict[str, Any]) -> tuple[str, ...]:
    means = re.sub(r"{{ \$labels\.(\w+) }}", lambda label: label[1].upper(), " ".join(rule["annotations"].values()))
    return f"`{rule['alert']}`", rule["labels"]["severity"], means, f"`{' '.join(rule['expr'].split())}`", rule["for"]


def _metrics() -> Iterator[tuple[str, str, str, str]]:
    """A metric with no sample does not show its labels, so they are taken from how it was made."""
    with mock.patch.object(CollectorRegistry, "register") as register:
        Metrics()
    for made in (call.args[0] for call in register.call_args_list if isinstance(call.args[0], MetricWrapperBase)):
        yield from (_row(family, made._labelnames) for family in made.describe())
    cluster, idle = Cluster(Settings((NodeSettings("http://node:11434", "node"),))), mock.Mock(backlog=Backlog((), ()))
    for collector in (LiveState(cluster, idle, idle, idle, int), ResourceGauges(cluster, idle)):
        yield from (_row(family, getattr(family, "_labelnames", ())) for family in collector.collect())


def _row(family: Metric, labels: tuple[str, ...]) -> tuple[str, str, str, str]:
    name = family.name + "_total" * (family.type == "counter")
    return f"`{name}`", family.type, ", ".join(f"`{label}`" for label in labels), family.documentation
