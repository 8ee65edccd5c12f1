"""The dashboards and rules as they are committed."""

import json
from pathlib import Path

import yaml

DOCKER = Path(__file__).parents[2] / "docker"
ALERTS = DOCKER / "prometheus/alerts.yml"
FILES = sorted((DOCKER / "grafana/dashboards").glob("*.json"))
BOARDS = [json.loads(path.read_text()) for path in FILES]
PANELS = [panel for board in BOARDS for panel in board["panels"] if panel["type"] != "row"]
RULES = {rule["alert"]: rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]}
