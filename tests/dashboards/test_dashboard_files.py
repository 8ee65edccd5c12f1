import subprocess
import sys
from collections import Counter
from itertools import product

import pytest
import yaml

from tests.dashboards.shipped import BOARDS, DOCKER, FILES, PANELS


def test_the_committed_dashboards_are_what_the_generator_writes(tmp_path):
    subprocess.run([sys.executable, DOCKER / "grafana/generator", tmp_path], check=True)
    written = {path.name: path.read_text() for path in tmp_path.glob("*.json")}
    assert written == {path.name: path.read_text() for path in FILES}, "Run: python docker/grafana/generator"
    assert len(written) == 2


@pytest.mark.parametrize("board", BOARDS, ids=lambda board: board["uid"])
def test_panels_fill_the_page_without_overlapping(board):
    cells = Counter()
    for place in (panel["gridPos"] for panel in board["panels"]):
        cells.update(product(range(place["x"], place["x"] + place["w"]), range(place["y"], place["y"] + place["h"])))
    assert cells == Counter(product(range(24), range(len(cells) // 24)))
    assert len({panel["id"] for panel in board["panels"]}) == len(board["panels"])


def test_each_panel_has_a_unit_and_a_description_and_follows_the_variables():
    for panel in PANELS:
        assert panel["description"], panel["title"]
        assert panel["fieldConfig"]["defaults"]["unit"], panel["title"]
        assert {part["datasource"]["uid"] for part in (panel, *panel["targets"])} == {"${datasource}"}
        for target in panel["targets"]:
            assert target["expr"].count("lmedge_") == target["expr"].count('job="$job"') > 0, panel["title"]
            assert target["instant"] or target["legendFormat"], panel["title"]


def test_grafana_is_told_how_often_prometheus_scrapes():
    (source,) = yaml.safe_load((DOCKER / "grafana/provisioning/datasources/prometheus.yml").read_text())["datasources"]
    scraping = yaml.safe_load((DOCKER / "prometheus/prometheus.yml").read_text())
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]
