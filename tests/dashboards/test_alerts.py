"""Each case is run by `promtool test rules`, with one sample a minute."""

import subprocess

import pytest
import yaml

from tests.dashboards.shipped import ALERTS, DOCKER, RULES
from tests.programs import program

ON, OFF, BLIP = "1x60", "0x60", "1x57 0x2"


def buckets(name, labels="", **step_by_bound):
    return {f'{name}_bucket{{{labels}le="{bound}"}}': f"0+{step}x60" for bound, step in step_by_bound.items()}


def waits(short, long):
    return buckets("lmedge_wait_seconds", **{"40": short, "80": short + long, "+Inf": short + long})


def misses(near, far, predictor="time"):
    name, label = "lmedge_prediction_error_ratio", f'predictor="{predictor}"'
    counted = {f"{name}_count{{{label}}}": f"0+{near + far}x60"}
    return counted | buckets(name, f"{label},", **{"0.5": near, "1": near, "2": near + far, "+Inf": near + far})


def outcomes(**steps):
    return {f'lmedge_requests_total{{outcome="{outcome}"}}': f"0+{step}x60" for outcome, step in steps.items()}


def nodes(a, b):
    return {'lmedge_node_up{node="a"}': a, 'lmedge_node_up{node="b"}': b}


def fails(metric):
    return {"failing": ({metric: OFF}, {}), "working": ({metric: ON}, None), "a blip": ({metric: "1x59 0"}, None)}


def benched(values):
    return {'lmedge_node_benched{node="a"}': values}


def rejected(reason, step):
    return {f'lmedge_rejections_total{{reason="{reason}"}}': f"0+{step}x60"}


# The series of an hour, and the labels of the alert that fires at its end, or None.
CASES = {
    "LMEdgeDown": {
        "scrapes fail": ({'up{job="lmedge"}': OFF}, {"job": "lmedge"}),
        "no such job": ({'up{job="other"}': ON}, {"job": "lmedge"}),
        "another job is down": ({'up{job="lmedge"}': ON, 'up{job="other"}': OFF}, None),
        "a restart": ({'up{job="lmedge"}': "1x59 0"}, None),
    },
    "LMEdgeNoNodes": {"all down": (nodes(OFF, OFF), {}), "one left": (nodes(OFF, ON), None)},
    "LMEdgeNodeDown": {
        "one down": (nodes(OFF, ON), {"node": "a"}),
        "drained": (nodes(OFF, ON) | {'lmedge_node_drained{node="a"}': ON}, None),
        "a reboot": (nodes(BLIP, ON), None),
        "all down is one alert": (nodes(OFF, OFF), None),
    },
    "LMEdgeNodeFailing": {
        "benched again and again": (benched("1 1 1 0 " * 15 + "1"), {"node": "a"}),
        "benched once": (benched("0x52 1 1 0x5"), None),
    },
    "LMEdgeRequestsTurnedAway": {
        "too busy": (rejected("wait_exceeded", 1), {"reason": "wait_exceeded"}),
        "a client's mistakes": (rejected("invalid_api_key", 100), None),
    },
    "LMEdgeHighErrorRatio": {
        "a tenth fail": (outcomes(ok=9, error=1), {}),
        "all fail": (outcomes(error=1), {}),
        "a hundredth fail": (outcomes(ok=99, error=1), None),
        "one failure on a quiet day": ({'lmedge_requests_total{outcome="error"}': "0x52 1x7"}, None),
        "refusals": (outcomes(ok=1, refused=9), None),
    },
    "LMEdgeLongWaits": {"a fifth": (waits(8, 2), {}), "a few": (waits(99, 1), None), "idle": (waits(0, 0), None)},
    "LMEdgeBufferDown": fails("lmedge_buffer_up"),
    "LMEdgeTracesNotKept": {
        **fails("lmedge_registry_up"),
        "dropping": ({"lmedge_registry_up": ON, "lmedge_traces_dropped_total": "0+1x60"}, {}),
        "dropped long ago": ({"lmedge_registry_up": ON, "lmedge_traces_dropped_total": "0 7x59"}, None),
    },
    "LMEdgeSettingsRefused": fails("lmedge_settings_up"),
    "LMEdgeMonitoringDown": {**fails("lmedge_monitoring_up"), "not set up": ({"lmedge_queue_depth": OFF}, None)},
    "LMEdgeTimePredictionsOff": {
        "mostly far": (misses(1, 9), {}),
        "mostly near": (misses(9, 1), None),
        "too few to tell": (misses(0, 0.25), None),
        "another predictor": (misses(1, 9, "response_size"), None),
    },
}


def promtool(*arguments):
    ran = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def expected_alert(rule, labels):
    annotations = rule["annotations"]
    for name, value in labels.items():
        annotations = {key: text.replace(f"{{{{ $labels.{name} }}}}", value) for key, text in annotations.items()}
    return {"exp_labels": rule["labels"] | labels, "exp_annotations": annotations}


@pytest.mark.parametrize("alert", RULES)
def test_an_alert_fires_when_it_should_and_only_then(alert, tmp_path):
    assert {labels is None for _, labels in CASES[alert].values()} == {True, False}
    tests = [
        {
            "name": name,
            "interval": "1m",
            "input_series": [{"series": key, "values": values} for key, values in series.items()],
            "alert_rule_test": [
                {
                    "eval_time": "60m",
                    "alertname": alert,
                    "exp_alerts": [] if labels is None else [expected_alert(RULES[alert], labels)],
                }
            ],
        }
        for name, (series, labels) in CASES[alert].items()
    ]
    path = tmp_path / "cases.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    promtool("test", "rules", path)


def test_prometheus_accepts_the_configuration():
    promtool("check", "config", DOCKER / "prometheus/prometheus.yml")
