"""Reads the files under docker/ as their programs do."""

import configparser
import functools
import json
import os
import re
import shlex
import socket
import subprocess
from pathlib import Path

import yaml

from tests.programs import program

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
SECRETS = {name: f"{name.lower()}0123" for name in re.findall(r"(?m)^(\w+)=", (DOCKER / ".env.example").read_text())}
UNIT = configparser.ConfigParser(interpolation=None)
UNIT.read(DOCKER / "systemd/lmedge.service")


def instructions(name):
    """The arguments of each such instruction in the Dockerfile."""
    return re.findall(rf"(?m)^{name} (.*)", (DOCKER / "Dockerfile").read_text().replace("\\\n", " "))


IMAGE_ENVIRONMENT = dict(pair.split("=", 1) for pair in shlex.split(*instructions("ENV")))
IMAGE_COMMAND = json.loads(*instructions("ENTRYPOINT")) + json.loads(*instructions("CMD"))
IMAGE_HEALTH_CHECK = json.loads(instructions("HEALTHCHECK")[0].partition(" CMD ")[2])


def interpolated(text):
    """A value of compose.yaml, given an .env that sets only the secrets."""
    text = re.sub(r"\$\{(\w+):\?[^}]*}", lambda found: SECRETS[found[1]], text)
    return re.sub(r"\$\{\w+:-([^}]*)}", r"\1", text).replace("$$", "$")


def environment(service):
    return {name: interpolated(value) for name, value in SERVICES[service]["environment"].items()}


@functools.cache
def built(folder):
    builder = program("kustomize", "kubectl")
    # Some builds of kubectl first ask the cluster for its version. This port refuses them.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        server = f"--server=http://127.0.0.1:{closed.getsockname()[1]}"
        verb = ["build"] if Path(builder).stem == "kustomize" else ["kustomize", server]
        command = [builder, *verb, DOCKER / "kubernetes" / folder]
        output = subprocess.check_output(command, env=os.environ | {"KUBECONFIG": os.devnull})
    return {(item["kind"], item["metadata"]["name"]): item for item in yaml.safe_load_all(output)}


def pod(kind, name):
    return built("base")[kind, name]["spec"]["template"]["spec"]
