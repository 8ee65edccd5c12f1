import asyncio
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import httpx
import pytest

from lmedge.background_report import report_input
from lmedge_config.schema import Key, NodeSettings, Settings
from tests.traffic import BIG, Box, steady, store


def in_background(given):
    return subprocess.run([sys.executable, "-m", "lmedge.background_report"], input=given, capture_output=True)


async def test_a_report_on_what_a_server_has_served(lmedge, node):
    nodes = [(await node("llama3.2:1b", "llama3.2:3b")).url, (await node("llama3.2:1b")).url]
    server = await lmedge.start("serve", "--node", ",".join(nodes))
    async with httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60) as client:

        async def converse(model):
            messages = []
            for turn in range(12):
                messages.append({"role": "user", "content": f"Question {turn} for {model}"})
                reply = await client.post("/v1/chat/completions", json={"model": model, "messages": messages})
                messages.append(reply.json()["choices"][0]["message"])

        await asyncio.gather(*map(converse, ("auto", "llama3.2:1b", "llama3.2:3b")))
    server.process.terminate()
    await server.process.wait()
    code, output = await lmedge.run("report", "--json", "--since", "1h")
    found = json.loads(output)
    assert (code, found["requests"], sum(row["requests"] for row in found["models"])) == (0, 36, 36)
    assert sum(found["time_spent"].values()) == pytest.approx(found["observed"]["mean_s"], abs=0.001)
    assert (found["single_node"]["node"] in nodes[0], found["single_node"]["unserved"]) == (True, 0)
    assert "Which models answered" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize("flag", ["--output", "--report"])
async def test_the_terminal_gets_the_answer_the_advice_and_the_path(lmedge, tmp_path, flag):
    folder = store(tmp_path / "own", steady(Box("a\x1b[31m", 250, (BIG,), load_s=8), BIG, gap_s=600))
    code, output = await lmedge.run("report", "--data-dir", folder, flag, "page.html")
    assert (code, output.startswith("LMEdge did not help"), "\x1b" in output) == (0, True, False)
    assert output.endswith("keep_loaded: [big:8b]\n\nThe report: page.html\n")
    assert "LMEdge did not help" in Path("page.html").read_text("utf-8")


async def test_too_few_traces_are_refused_and_the_first_releases_registry_is_left_as_it_is(lmedge, tmp_path):
    code, output = await lmedge.run("report")
    assert (code, "needs 30 answered chat requests, and found 0" in output, Path("data").exists()) == (1, True, False)
    with tarfile.open(Path(__file__).parents[1] / "stored/formats-1.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    before = Path("data/registry.sqlite3").read_bytes()
    code, output = await lmedge.run("report", "--json")
    found = json.loads(output)
    assert (code, found["verdict"], found["requests"], found["left_out"]["import"]) == (1, "too_few", 4, 21)
    assert (Path("data/registry.sqlite3").read_bytes() == before, Path("report.html").exists()) == (True, False)


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        (("--since", "soon"), 2, "--since must be Unix seconds, an ISO date"),
        (("--since", "1h", "--until", "2h"), 2, "--since 1h is not before --until 2h"),
        (("--output", "missing/page.html"), 1, "cannot be written to missing/page.html"),
        ((), 1, "is damaged"),
    ],
)
async def test_bad_input_is_named(lmedge, flags, status, cause):
    Path("data").mkdir()
    Path("data/registry.sqlite3").write_bytes(b"not a database" * 100)
    code, output = await lmedge.run("report", *flags)
    assert (code, cause in output, "Traceback" in output) == (status, True, False)


def test_the_background_process_is_told_no_secret_and_writes_either_form(tmp_path):
    folder = store(tmp_path, steady(Box("a", 250, (BIG,)), BIG))
    node = NodeSettings("http://secret-host", "a", headers={"Authorization": "secret"})
    settings = Settings((node,), data_dir=folder, redis="redis://secret", keys=(Key("ann", "secret"),))
    assert b"secret" not in (given := report_input(settings, None, None, "json"))
    assert json.loads(in_background(given).stdout)["verdict"] == "no_gain"
    page = in_background(report_input(settings, None, 1.0, "html"))
    assert (page.returncode, page.stdout[:15], b"too few traces" in page.stdout) == (0, b"<!doctype html>", True)
    refused = in_background(b'{"format": "json"}')
    assert (refused.returncode, refused.stdout, b"data_dir" in refused.stderr) == (1, b"", True)
