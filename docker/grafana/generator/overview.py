"""How well requests are served, and where they go."""

from grafana_foundation_sdk.models.dashboard import Dashboard
from panels import Panel, figure, heatmap, lines, page
from promql import NODE, RANGE, gauge, or_none, or_zero, per_node, quantile, rate, ratio, total

_OK = 'outcome="ok"'
_NOT_CANCELLED = 'outcome!="cancelled"'
_SERVING = "Requests answered, as a share of those that ended and that the client did not cancel."


def _headlines() -> list[Panel]:
    return [
        figure("Requests", "Requests that ended in the time range.", "short", or_zero(total("requests_total"))),
        figure(
            "Serving ratio",
            f"{_SERVING} Over the time range.",
            "percentunit",
            ratio(or_zero(total("requests_total", _OK)), total("requests_total", _NOT_CANCELLED)),
            "red",
            {0.95: "orange", 0.99: "green"},
        ).no_value("No requests"),
        figure(
            "Response time, p95",
            "From arrival to the last token, of the requests answered in the time range.",
            "s",
            quantile(0.95, "request_duration_seconds", window=RANGE),
        ).no_value("No requests"),
        figure(
            "Errors",
            "Requests that failed in the time range. Those that were refused are under Rejections.",
            "short",
            or_zero(total("requests_total", 'outcome="error"')),
            "green",
            {1: "red"},
        ),
        figure("Waiting", "Tickets in the queue now.", "short", gauge("queue_depth")),
        figure(
            "Nodes down",
            "Chosen nodes that do not answer now.",
            "short",
            f"sum(1 - {per_node('node_up')})",
            "green",
            {1: "red"},
        ),
    ]


def _percentiles(title: str, description: str, histogram: str) -> Panel:
    return lines(title, description, "s", {f"p{rank}": quantile(rank / 100, histogram) for rank in (50, 95, 99)})


def _reasons(title: str, description: str, counter: str, unit: str = "reqps") -> Panel:
    return lines(title, description, unit, {"{{reason}}": or_none(rate(counter, by="reason"), "reason")})


def _service() -> list[list[Panel]]:
    times = [
        _percentiles("Response time", "From arrival to the last token, wait included.", "request_duration_seconds"),
        _percentiles("Time to first token", "From arrival to the first token, wait included.", "first_token_seconds"),
        lines(
            "Response time by tag, p95",
            "From arrival to the last token, by the tag that answered.",
            "s",
            {"{{tag}}": quantile(0.95, "request_duration_seconds", by="tag")},
        ),
    ]
    outcomes = [
        lines(
            "Requests by outcome",
            "Requests that ended: ok, refused by LMEdge, failed with an error, or cancelled by the client.",
            "reqps",
            {"{{outcome}}": or_none(rate("requests_total", by="outcome"), "outcome")},
        ),
        lines(
            "Serving ratio over time",
            _SERVING,
            "percentunit",
            {"answered": ratio(or_zero(rate("requests_total", _OK)), rate("requests_total", _NOT_CANCELLED))},
        ).max(1),
        _reasons("Rejections", "Requests answered with an error, by its code.", "rejections_total"),
    ]
    return [_headlines(), times, outcomes]


def _queue() -> list[Panel]:
    return [
        lines(
            "Queue and slots",
            "Tickets waiting, beside the generations running on all nodes and the slots of the nodes that are up.",
            "short",
            {
                "waiting": gauge("queue_depth"),
                "embedding pieces waiting": gauge("embedding_queue_depth"),
                "running": f"sum({gauge('node_slots_busy', by='node')})",
                "slots": f"sum({gauge('node_slots', by='node')} * {gauge('node_up', by='node')})",
            },
        ),
        _percentiles("Wait", "Time in the queue, of answered requests.", "wait_seconds"),
        _reasons("Deferrals", "Requests not started in their first epoch, by what held them.", "deferrals_total"),
    ]


def _routing() -> list[list[Panel]]:
    heatmaps = [
        heatmap(
            "Prompt kind against tag",
            "Requests answered in the time range on the chosen nodes: which tag each kind of prompt went to.",
            total("requests_total", _OK, NODE, 'kind!=""', 'tag!=""', by="kind, tag") + " > 0",
            rows="kind",
            columns="tag",
        ).no_value("No requests"),
        heatmap(
            "Tag against node",
            "Requests answered in the time range on the chosen nodes: where each tag ran.",
            total("requests_total", _OK, NODE, 'node!=""', 'tag!=""', by="node, tag") + " > 0",
            rows="node",
            columns="tag",
        ).no_value("No requests"),
    ]
    net_s = f"{rate('time_saved_seconds_total')} - {rate('time_lost_seconds_total')}"
    trade = [
        lines(
            "Accuracy given up",
            "Predicted accuracy given up, as a share of what always using the best tag would reach. θ bounds it.",
            "percentunit",
            {"given up": ratio(rate("accuracy_given_up_total"), rate("best_accuracy_total"))},
        ),
        lines(
            "Time saved a request",
            "Predicted time saved, less time lost, against always using the best tag.",
            "s",
            {"saved": ratio(net_s, rate("decisions_total"))},
            signed=True,
        ),
        _reasons("Candidates ruled out", "Tags on nodes that were ruled out.", "candidates_rejected_total", "cps"),
    ]
    return [heatmaps, trade]


def overview() -> Dashboard:
    sections = {"Service": _service(), "Queue": [_queue()], "Routing decisions": _routing()}
    return page("lmedge-overview", "LMEdge overview", "How well requests are served, and where they go.", sections)
