import re

import kubernetes_validate
import pytest

from lmedge_config.loading import load_settings
from tests.deployment.files import IMAGE_ENVIRONMENT, ROOT, SERVICES, built, instructions, pod


@pytest.fixture
def templates():
    return {name: item["spec"]["template"] for (_, name), item in built("base").items() if is_workload(item)}


@pytest.fixture
def settings(tmp_path):
    path = tmp_path / "lmedge.yaml"
    path.write_text(built("base")["ConfigMap", "lmedge"]["data"]["lmedge.yaml"])
    documented = re.findall(r"--from-literal=(\w+)=", (ROOT / "docs/guides/deployment.md").read_text())
    return load_settings(path, [], {}, IMAGE_ENVIRONMENT | {name: name.lower() for name in documented})


def is_workload(item):
    return "template" in item.get("spec", {})


def selected(selector, templates):
    return [name for name, template in templates.items() if selector.items() <= template["metadata"]["labels"].items()]


@pytest.mark.parametrize("version", ["1.30", "1.36"])
def test_the_base_meets_the_strict_schemas_with_no_custom_resource(version):
    for item in built("base").values():
        assert kubernetes_validate.validate(item, version, strict=True) == version


def test_each_selector_finds_its_own_pods_and_port(templates):
    for (kind, name), item in built("base").items():
        if kind == "Service":
            workload = name.removesuffix("-replicas")
            assert selected(item["spec"]["selector"], templates) == [workload]
            [port], [container] = item["spec"]["ports"], templates[workload]["spec"]["containers"]
            assert container["ports"] == [{"name": port["targetPort"], "containerPort": port["port"]}]
        elif is_workload(item) or kind == "PodDisruptionBudget":
            assert selected(item["spec"]["selector"]["matchLabels"], templates) == [name]


def test_each_stateful_set_has_a_headless_service_that_is_neither_the_clients_nor_scraped():
    base = built("base")
    for (kind, _), item in base.items():
        if kind == "StatefulSet":
            service = base["Service", item["spec"]["serviceName"]]
            assert service["spec"]["clusterIP"] == "None"
            assert service["spec"]["selector"] == item["spec"]["selector"]["matchLabels"]
            assert "labels" not in service["metadata"]
    assert "clusterIP" not in base["Service", "lmedge"]["spec"]


def test_containers_are_confined_and_use_the_images_that_compose_pins(templates):
    for name, template in templates.items():
        spec = template["spec"]
        volumes = {volume["name"] for volume in spec.get("volumes", [])} | ({"data"} if name == "lmedge" else set())
        assert spec["enableServiceLinks"] is False
        for container in spec["containers"] + spec.get("initContainers", []):
            assert container["image"] in {service["image"] for service in SERVICES.values()}
            assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
            assert container["resources"]["requests"]
            assert {mount["name"] for mount in container.get("volumeMounts", [])} == volumes


def test_each_tier_is_a_headless_service_with_the_slots_of_its_pods(settings, templates):
    tiers = {name for kind, name in built("base") if kind == "DaemonSet"}
    assert {node.url for node in settings.nodes} == {f"http://{name}:11434" for name in tiers}
    for node in settings.nodes:
        name = f"ollama-{node.name}"
        spec = templates[name]["spec"]
        assert node.dns
        assert built("base")["Service", name]["spec"]["clusterIP"] == "None"
        assert {"name": "OLLAMA_NUM_PARALLEL", "value": str(node.slots)} in spec["containers"][0]["env"]
        assert [variable["name"] for variable in spec["initContainers"][0]["env"]] == ["MODELS"]


def test_a_replica_has_time_to_drain_and_sees_changes_to_its_settings(settings):
    spec = pod("StatefulSet", "lmedge")
    [container] = spec["containers"]
    pause_s = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert spec["terminationGracePeriodSeconds"] >= pause_s + settings.timeouts.drain_s + 5
    assert container["ports"][0]["containerPort"] == settings.port
    assert {"name": "data", "mountPath": settings.data_dir} in container["volumeMounts"]
    assert {"name": "settings", "mountPath": instructions("WORKDIR")[-1], "readOnly": True} in container["volumeMounts"]
    assert ["{runAsUser}:{runAsGroup}".format(**spec["securityContext"])] == instructions("USER")


def test_monitoring_adds_only_a_monitor_of_the_service():
    added = dict(built("with-monitoring"))
    monitor, service = added.pop(("ServiceMonitor", "lmedge")), added["Service", "lmedge"]
    assert added == built("base")
    assert monitor["metadata"]["namespace"] == service["metadata"]["namespace"]
    assert monitor["spec"]["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
