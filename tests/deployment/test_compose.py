import json
import os
import re
import subprocess
import sys
import tomllib

import yaml

from lmedge_config.loading import load_settings
from tests.deployment.files import (
    COMPOSE,
    DOCKER,
    IMAGE_ENVIRONMENT,
    ROOT,
    SECRETS,
    SERVICES,
    environment,
    instructions,
)
from tests.programs import lacking, program

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def settings():
    return load_settings(DOCKER / "settings/lmedge.yaml", [], {}, IMAGE_ENVIRONMENT | environment("lmedge"))


def test_the_file_meets_the_compose_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DOCKER / "compose.yaml"], check=True)


def test_compose_reads_the_file_as_these_tests_do_and_refuses_empty_secrets():
    compose = program("docker-compose")
    if subprocess.check_output([compose, "version", "--short"]).startswith(b"1."):
        lacking("docker-compose 2")
    command = [compose, "-f", DOCKER / "compose.yaml", "--env-file", DOCKER / ".env.example", "config"]
    bare = {"PATH": os.environ["PATH"]}
    services = yaml.safe_load(subprocess.check_output(command, env=bare | SECRETS))["services"]
    for name, service in SERVICES.items():
        assert services[name].get("environment") == (environment(name) if "environment" in service else None)
    assert b"set it in .env" in subprocess.run(command, env=bare, capture_output=True).stderr


def test_the_build_sees_what_the_wheel_needs_and_nothing_else():
    needed = {
        "pyproject.toml",
        "README.md",
        "LICENSE",
        *PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"],
    }
    assert {path for line in instructions("COPY") if "--from" not in line for path in line.split()[:-1]} == needed
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed


def test_the_image_runs_as_a_number_other_than_root():
    assert re.fullmatch(r"[1-9]\d*:[1-9]\d*", *instructions("USER"))


def test_images_are_pinned_and_ports_are_on_loopback():
    assert SERVICES["lmedge"]["image"] == f"lmedge:{PROJECT['project']['version']}"
    for image in [instructions("FROM")[0], *(service["image"] for service in SERVICES.values())]:
        assert re.search(r":v?\d+\.\d+\.\d+", image)
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_no_secret_has_a_default():
    assert not re.search(r"(?m)^\w+=.", (DOCKER / ".env.example").read_text())
    values = [
        value
        for service in SERVICES.values()
        for name, value in service.get("environment", {}).items()
        if re.search("(KEY|PASSWORD|AUTH)$", name)
    ]
    assert {re.fullmatch(r"\$\{(\w+):\?[^}]*}", value)[1] for value in values} == set(SECRETS)


def test_mounts_and_dependencies_exist():
    sources = {mount.split(":")[0] for service in SERVICES.values() for mount in service.get("volumes", [])}
    folders = {source for source in sources if source.startswith(".")}
    assert all((DOCKER / folder).is_dir() for folder in folders)
    assert sources - folders == set(COMPOSE["volumes"])
    assert f"./settings:{instructions('WORKDIR')[-1]}:ro" in SERVICES["lmedge"]["volumes"]
    assert f"lmedge:{settings().data_dir}" in SERVICES["lmedge"]["volumes"]
    for service in SERVICES.values():
        for name, wanted in service.get("depends_on", {}).items():
            if wanted["condition"] == "service_healthy":
                assert "healthcheck" in SERVICES[name] or "build" in SERVICES[name]
            else:
                assert SERVICES[name]["restart"] == "no"


def test_the_settings_match_the_services():
    loaded = settings()
    pulled = {f"http://{environment(name)['OLLAMA_HOST']}" for name in SERVICES if name.startswith("pull-")}
    assert {node.url for node in loaded.nodes} == pulled
    for node in loaded.nodes:
        assert node.url == f"http://{node.name}:11434"
        assert node.slots == int(environment(node.name)["OLLAMA_NUM_PARALLEL"])
    assert int(SERVICES["lmedge"]["stop_grace_period"].removesuffix("s")) >= loaded.timeouts.drain_s + 5


def test_open_webui_is_connected_as_its_page_says():
    given, loaded = environment("open-webui"), settings()
    assert given["OPENAI_API_BASE_URL"] == f"http://lmedge:{loaded.port}/v1"
    assert given["OPENAI_API_KEY"] in [key.key for key in loaded.keys if not key.admin]
    assert f"OPENAI_API_CONFIGS='{given['OPENAI_API_CONFIGS']}'" in (ROOT / "docs/guides/clients.md").read_text()
    assert json.loads(given["DEFAULT_MODEL_METADATA"])["capabilities"] == {"builtin_tools": False}


def test_prometheus_accepts_its_settings_and_scrapes_lmedge():
    path = DOCKER / "prometheus/prometheus.yml"
    subprocess.run([program("promtool"), "check", "config", path], check=True)
    [job] = yaml.safe_load(path.read_text())["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"lmedge:{settings().port}"]}]
