"""Queries. Replicas each count their own requests but all report the shared state: sum counters, take gauges' max."""

NODE = 'node=~"$node"'
INTERVAL = "$__rate_interval"
RANGE = "$__range"


def series(name: str, *matchers: str) -> str:
    selector = ", ".join(('job="$job"', *matchers))
    return f"lmedge_{name}{{{selector}}}"


def _grouped(operator: str, by: str, query: str) -> str:
    return f"{operator} by ({by}) ({query})" if by else f"{operator}({query})"


def gauge(name: str, *matchers: str, by: str = "", operator: str = "max") -> str:
    return _grouped(operator, by, series(name, *matchers))


def per_node(name: str, operator: str = "max") -> str:
    return gauge(name, NODE, by="node", operator=operator)


def rate(name: str, *matchers: str, by: str = "", window: str = INTERVAL) -> str:
    return _grouped("sum", by, f"rate({series(name, *matchers)}[{window}])")


def total(name: str, *matchers: str, by: str = "") -> str:
    """A count over the time range.

    A labelled counter appears with its first events already counted, and `increase` misses those. On a quiet cluster
    they are much of a heatmap, so a series that began within the range has its first value added.
    """
    counter = series(name, *matchers)
    grown = f"increase({counter}[{RANGE}])"
    first = f"(min_over_time({counter}[{RANGE}]) unless {counter} offset {RANGE})"
    return f"round({_grouped('sum', by, f'({grown} + {first}) or {grown} or {first}')})"


def quantile(share: float, name: str, by: str = "", window: str = INTERVAL) -> str:
    buckets = rate(f"{name}_bucket", by=f"le, {by}" if by else "le", window=window)
    # The comparison drops the NaN of a time without requests.
    return f"histogram_quantile({share}, {buckets}) >= 0"


def ratio(part: str, whole: str) -> str:
    return f"({part}) / ({whole} > 0)"


def or_zero(query: str) -> str:
    """Zero where nothing has been counted yet. Unlike `vector(0)`, it still shows no data if LMEdge is not scraped."""
    return f"{query} or on () 0 * {gauge('queue_depth')}"


def or_none(query: str, label: str) -> str:
    """As `or_zero`, for a query grouped by one label. The line at zero is named "none"."""
    return f'{query} or on () label_replace(0 * {gauge("queue_depth")}, "{label}", "none", "", "")'
