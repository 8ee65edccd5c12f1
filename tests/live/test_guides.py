"""Does each guide as a reader would, on two real Ollamas and a real llama-server.

Commands and Python programs are run. A `text` block is what the block before it must print, with … for anything. A
`yaml` block goes into lmedge.yaml, and a block with a title is saved under that name. One that cannot run here has a
comment before it that says why.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import httpx
import ollama
import pytest
import yaml

from lmedge_lab.benchmarks.processes import free_port
from tests.live.models import CHAT, EMBEDDING, THINKING, TOOLS
from tests.programs import program

ROOT = Path(__file__).parents[2]
GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
BLOCK = re.compile(r"(<!-- Not run: .+ -->\n)?```(\w*)(?: title=(\S+))?\n([\s\S]*?)```")
# These are for programs that the tests do not have. The guide says how each was checked.
OF_OTHER_PROGRAMS = ("ini", "toml", "js")


class Block(NamedTuple):
    is_skipped: str
    language: str
    title: str
    text: str


def blocks_of(guide):
    return [Block(*found) for found in BLOCK.findall(guide.read_text("utf-8"))]


class Reader:
    """A user with a folder and a home of their own, whose addresses are all on loopback."""

    def __init__(self, folder, addresses):
        self.folder, self.server, self.printed = folder, None, ""
        self.addresses = addresses | {"11500": str(free_port()), "0.0.0.0": "127.0.0.1"}
        self.settings = {"port": int(self.addresses["11500"])}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        secrets = {"WEBUI_KEY": "w" * 32, "METRICS_KEY": "m" * 32}
        self.environment = {"PATH": path, "HOME": str(folder), "PYTHONUTF8": "1", **secrets}

    def follow(self, block):
        text = re.sub("|".join(map(re.escape, self.addresses)), lambda found: self.addresses[found[0]], block.text)
        if block.title:
            (self.folder / block.title).write_text(text)
        elif block.language == "yaml":
            self.stop()
            self.settings |= yaml.safe_load(text)
            (self.folder / "lmedge.yaml").write_text(yaml.safe_dump(self.settings))
        elif block.language == "text":
            for line in text.splitlines():
                assert re.search(".*".join(map(re.escape, line.split("…"))), self.printed), (line, self.printed)
        elif text.startswith("lmedge serve"):
            self.serve(text)
        else:
            if not (self.server or text == "lmedge check\n"):
                self.serve("lmedge serve")
            self.run(*{"sh": ("bash", "-eo", "pipefail"), "python": (sys.executable,)}[block.language], "-c", text)

    def run(self, *command):
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        self.printed = done.stdout + done.stderr
        assert done.returncode == 0, (command, self.printed)

    def serve(self, command):
        self.stop()
        with (log := self.folder / "serve.log").open("w") as output:
            self.server = subprocess.Popen(
                command.split(), cwd=self.folder, env=self.environment, stdout=output, stderr=output
            )
        while "Base URL" not in log.read_text() or not self.has_all_nodes():
            assert self.server.poll() is None, log.read_text()
            time.sleep(0.02)
        self.printed = log.read_text()

    def has_all_nodes(self):
        """On a busy machine the banner can come before the nodes have answered."""
        url, key = f"http://127.0.0.1:{self.settings['port']}/metrics", self.environment["METRICS_KEY"]
        metrics = httpx.get(url, headers={"x-api-key": key}, trust_env=False, verify=False, timeout=60).text
        return set(re.findall(r"^lmedge_node_up\S+ (.)", metrics, re.MULTILINE)) == {"1"}

    def stop(self):
        if server := self.server:
            self.server = None
            server.send_signal(signal.SIGTERM)
            assert server.wait() == 0


def with_the_guides_tags(server, *names):
    """The tiny model stands for each, and is kept brief."""
    with ollama.Client(server.url, trust_env=False) as client:
        for name in names:
            client.create(name, from_=TOOLS, parameters={"num_predict": 8})
        client.copy(EMBEDDING, "nomic-embed-text")
        for name in (CHAT, TOOLS, THINKING, EMBEDDING):
            client.delete(name)
    return f"127.0.0.1:{server.port}"


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guide_does_what_it_says(guide, private_ollama, llama, weights, tmp_path, request):
    blocks = [each for each in blocks_of(guide) if not each.is_skipped and each.language not in OF_OTHER_PROGRAMS]
    said = "".join(block.text for block in blocks)
    addresses = {
        "desktop.local": with_the_guides_tags(private_ollama(), "llama3.2:3b", "qwen3:8b"),
        # Nothing listens for these two, and a source of readings that is away stops no server.
        "pi.local:9100": f"127.0.0.1:{free_port()}",
        "prometheus:9090": f"127.0.0.1:{free_port()}",
        "pi.local": with_the_guides_tags(private_ollama(), "llama3.2:3b"),
        "--budget 10m": "--budget 2s",
    }
    if "oldcard.local" in said:
        addresses["oldcard.local:8080"] = f"127.0.0.1:{llama('-m', weights()).port}"
    if "redis://" in said:
        addresses["redis://localhost:6379"] = request.getfixturevalue("redis_server").patient_url
    for name in ("curl", "promtool"):
        if name in said:
            program(name)
    shutil.copy(ROOT / "docker/prometheus/alerts.yml", tmp_path)
    with contextlib.ExitStack() as stack:
        stack.callback((reader := Reader(tmp_path, addresses)).stop)
        first_settings = next(
            each for each in blocks_of(ROOT / "docs/guides/first-cluster.md") if each.language == "yaml"
        )
        assert blocks
        for block in (first_settings, *blocks):
            reader.follow(block)
        # Settings that no later command has used must start a server too.
        if not reader.server:
            reader.serve("lmedge serve")
