"""What each node does and has to spare, and how far off the predictors are."""

from grafana_foundation_sdk.models.dashboard import Dashboard
from panels import Panel, lines, page, states
from promql import NODE, gauge, or_none, per_node, quantile, rate, ratio

_PAIR = "{{tag}} on {{node}}"


def _health() -> list[list[Panel]]:
    parts = " or ".join(
        f'label_replace({gauge(f"{part}_up", operator="min")}, "part", "{part}", "", "")'
        for part in ("buffer", "registry", "settings", "monitoring")
    )
    bands = [
        states(
            "Node health",
            "A node is down when it does not answer, and benched while it is out of use after a failure.",
            "{{node}}",
            f"{per_node('node_up')} * (2 - {per_node('node_benched')})",
            {0: ("down", "red"), 1: ("benched", "orange"), 2: ("up", "green")},
        ),
        states(
            "LMEdge's parts",
            "The epoch buffer, the trace registry, the last reload of the settings, and monitoring if it is set up.",
            "{{part}}",
            parts,
            {0: ("failing", "red"), 1: ("working", "green")},
        ),
    ]
    work = [
        lines(
            "Requests answered",
            "By the node that answered.",
            "reqps",
            {"{{node}}": or_none(rate("requests_total", NODE, 'node!=""', 'outcome="ok"', by="node"), "node")},
        ),
        lines(
            "Slots in use",
            "Generations running, as a share of the node's slots.",
            "percentunit",
            {"{{node}}": ratio(per_node("node_slots_busy"), per_node("node_slots"))},
        ).axis_soft_max(1),
        lines(
            "Tokens generated",
            "Response tokens a second, counted when a request ends.",
            "suffix: tokens/s",
            {"{{node}}": or_none(rate("tokens_total", NODE, 'direction="response"', by="node"), "node")},
        ),
        lines(
            "Retries",
            "Attempts given up for another, by the node that failed.",
            "cps",
            {"{{node}}": or_none(rate("retries_total", NODE, by="node"), "node")},
        ),
    ]
    return [bands, work]


def _models() -> list[list[Panel]]:
    resident = states(
        "Resident tags",
        "When each tag was in a node's memory.",
        _PAIR,
        gauge("model_resident", NODE, by="node, tag"),
        {1: ("loaded", "blue")},
    )
    speed = lines(
        "Decode speed",
        "The measured speed of each tag on each node.",
        "suffix: tokens/s",
        {_PAIR: gauge("decode_tokens_per_second", NODE, by="node, tag")},
    )
    loads = lines(
        "Model loads",
        "Loads a minute. A steady rate means that tags keep displacing one another.",
        "cpm",
        {"{{node}}": or_none("60 * " + rate("model_loads_total", NODE, by="node"), "node")},
    )
    loading = lines(
        "Time spent loading",
        "The share of its time that a node spent loading models.",
        "percentunit",
        {"{{node}}": or_none(rate("model_load_seconds_total", NODE, by="node"), "node")},
    )
    return [[resident, speed.height(9)], [loads, loading]]


def _reading(title: str, description: str, unit: str, name: str) -> Panel:
    panel = lines(title, f"{description} A gap is unknown, not zero.", unit, {"{{node}}": per_node(name)})
    return panel.no_value("No readings: see docs/reference/settings.md")


def _resources() -> list[list[Panel]]:
    return [
        [
            _reading("Free CPU", "The idle share of the processor.", "percentunit", "node_cpu_free_ratio").max(1),
            _reading("Free GPU", "The idle share of the GPU.", "percentunit", "node_gpu_free_ratio").max(1),
            _reading("Free memory", "Memory that the node has available.", "decbytes", "node_memory_free_bytes"),
        ],
        [
            _reading("Network use", "Traffic on the node's link.", "Bps", "node_network_bytes_per_second"),
            _reading("Bandwidth", "The speed of the node's link.", "Bps", "node_bandwidth_bytes_per_second"),
        ],
    ]


def _predictors() -> list[Panel]:
    meaning = "|predicted - actual| / actual. For accuracy it is |predicted - label|, and needs feedback."
    errors = [
        lines(
            f"Prediction error, p{rank}",
            meaning,
            "percentunit",
            {"{{predictor}}": quantile(rank / 100, "prediction_error_ratio", by="predictor")},
        )
        for rank in (50, 90)
    ]
    planning = {f"p{rank}": quantile(rank / 100, "plan_seconds") for rank in (50, 99)}
    return [*errors, lines("Planning time", "Time to plan one epoch.", "s", planning)]


def nodes() -> Dashboard:
    sections = {"Nodes": _health(), "Predictors": [_predictors()], "Models": _models(), "Resources": _resources()}
    description = "What each node does and has to spare, and how far off the predictors are."
    return page("lmedge-nodes", "LMEdge nodes and predictors", description, sections)
