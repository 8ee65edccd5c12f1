import re
from pathlib import Path

import pytest

from lmedge_config.loading import load_settings
from lmedge_config.schema import Settings, SettingsError
from lmedge_config.yaml_file import all_keys
from lmedge_router.state.cluster import Cluster

ROOT = Path(__file__).parents[2]
FULL = """\
nodes:
  - http://10.0.0.5:11434
  - {url: "http://pi:11434", name: küche, slots: 2, memory_gb: 8, bandwidth_mbps: 20, watts: 12}
routing: {policy: lmedge, theta: 0.2, lambda: 0.7, epoch_s: 10, max_wait_s: 300}
aliases: {"gpt-4*": auto}
keys: [{name: webui, key: "${WEBUI_KEY}", admin: false}]
redis: redis://localhost:6379
"""


def load(content=None, nodes=(), environ=None, **flags):
    if content is not None:
        Path("lmedge.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(None, nodes, flags, {"WEBUI_KEY": "k"} | (environ or {}))


def in_force(settings):
    return Cluster(settings).nodes.values()


def test_defaults():
    settings = load()
    assert (settings.host, settings.port, settings.redis) == ("127.0.0.1", 11500, None)
    assert [(n.settings.url, n.name, n.slots) for n in in_force(settings)] == [
        ("http://localhost:11434", "localhost:11434", 1)
    ]
    assert load("# nothing yet\n") == load("nodes:\nrouting:\n") == settings


def test_every_part_of_a_file_is_read():
    settings = load(FULL)
    assert [(n.name, n.slots, n.settings.memory_gb) for n in in_force(settings)] == [
        ("10.0.0.5:11434", 1, None),
        ("küche", 2, 8),
    ]
    assert (settings.routing.theta, settings.routing.lambda_) == (0.2, 0.7)
    assert (settings.keys[0].key, settings.keys[0].admin) == ("k", False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_windows_saves_them(encoding):
    assert load(FULL.replace("\n", "\r\n").encode(encoding)) == load(FULL)


def test_a_code_page_is_not_guessed():
    with pytest.raises(SettingsError, match=r"line 3 .* UTF-8"):
        load(FULL.encode("cp1252"))


def test_a_flag_beats_a_variable_which_beats_the_file():
    file, environ = "port: 1\nnodes: [file]\n", {"LMEDGE_PORT": "2", "LMEDGE_NODES": "x, y", "OLLAMA_HOST": "z"}

    def summary(settings):
        return settings.port, [node.name.split(":")[0] for node in settings.nodes]

    assert summary(load(file, ["flag"], environ, port=3)) == (3, ["flag"])
    assert summary(load(file, (), environ)) == (2, ["x", "y"])
    assert summary(load(file, (), {"OLLAMA_HOST": "z", "LMEDGE_PORT": "tcp://10.1.1.1:11500"})) == (1, ["file"])
    assert summary(load("", (), {"OLLAMA_HOST": "z"})) == (11500, ["z"])


def test_a_node_named_by_flag_keeps_what_the_file_says_of_it():
    settings = load(FULL, ["pi", "other"], slots=4)
    assert [(node.name, node.slots) for node in in_force(settings)] == [("küche", 2), ("other:11434", 4)]


def test_the_schema_decides_what_a_value_is():
    settings = load("nodes: [{url: pi, name: no}]\nkeys: [{name: 1, key: 0123, admin: yes}]\nport: '80'")
    assert (settings.nodes[0].name, settings.keys[0].key, settings.keys[0].admin) == ("no", "0123", True)
    assert settings.port == 80


def test_anchors_and_merges():
    settings = load("nodes:\n  - &pi {url: a, memory_gb: 8}\n  - {<<: *pi, url: b}")
    assert [(node.name, node.memory_gb) for node in settings.nodes] == [("a:11434", 8), ("b:11434", 8)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("routing:\n  thetta: 0.2", "line 2: unknown key routing.thetta. Did you mean theta?"),
        ("node: [pi]", "Did you mean nodes?"),
        ("theta: 0.2", "Did you mean routing.theta?"),
        ("nodes: [{url: pi, memory: 8}]", "nodes[0].memory. Did you mean memory_gb?"),
        ("nodes: [{host: pi}]", "valid keys here are url,"),
        ("registry: {zzz: 1}", "valid keys here are store_text"),
        ("routing: {theta: 2}", "routing.theta must be a number from 0 to 1, not '2'"),
        ("routing: {epoch_s: inf}", "routing.epoch_s must be a number above 0"),
        ("routing: {policy: best}", "routing.policy must be bilp or least-connections or lmedge or"),
        ("nodes: [{url: pi, slots: 0}]", "nodes[0].slots must be a whole number of at least 1"),
        ("nodes: [{name: pi}]", "nodes[0].url is missing"),
        ("nodes: [a, 'pi:port']", "nodes[1]: 'pi:port' is not an address"),
        ("nodes: [pi, 'http://pi:11434/v1']", "lists http://pi:11434 twice"),
        ("nodes: [{url: a, name: x}, {url: b, name: x}]", "two nodes are named 'x'"),
        ("port: 1\nport: 2", "line 2: port is given twice"),
        ("port: [1]", "port must be a single value"),
        ("- pi", "must hold `key: value` pairs"),
        ("nodes:\n\t- pi", "indent with spaces"),
        ('data_dir: "C:\\Users\\me"', "single quotes"),
        ("keys: [{name: a, key: '${UNSET}'}]", "keys[0].key uses ${UNSET}, which is not set"),
        ("keys: [{name: a, key: ''}]", "keys[0].key must be some text"),
        ("routing: &r {<<: *r}", "merges itself"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(content, message):
    with pytest.raises(SettingsError, match=f"^lmedge.yaml.*{re.escape(message)}"):
        load(content)


def test_a_mistake_outside_the_file_names_its_source():
    with pytest.raises(SettingsError, match="LMEDGE_SLOTS must be a whole number"):
        load(environ={"LMEDGE_SLOTS": "two"})
    with pytest.raises(SettingsError, match="--port must be"):
        load(port=70000)
    with pytest.raises(SettingsError, match=r"missing\.yaml: cannot be read"):
        load(environ={"LMEDGE_CONFIG": "missing.yaml"})


def test_a_file_for_a_newer_lmedge_is_refused_as_such():
    assert load("version: 1\n") == load("version:\n") == load("{}")
    with pytest.raises(SettingsError, match="line 2: version 2 is for a newer LMEdge; this one reads up to 1"):
        load("not_yet_a_key: 1\nversion: 2\n")


def test_the_example_file_is_valid():
    assert load((ROOT / "config/lmedge.example.yaml").read_bytes()).nodes[1].name == "desktop"


def test_the_reference_lists_every_key():
    page = (ROOT / "docs/reference/settings.md").read_text("utf-8")
    assert set(all_keys(Settings)) == set(re.findall(r"^(?:- \*\*`|## )([\w.]+)", page, re.MULTILINE))


def test_only_the_server_needs_the_secrets():
    Path("lmedge.yaml").write_text(FULL, encoding="utf-8")
    assert load_settings(None, (), {}, {}, serving=False).routing.theta == 0.2


@pytest.mark.parametrize(
    "content",
    [
        "keys: [{name: me, key:sesame}]",
        "keys: [{name: me, key: *sesame}]",
        "keys: {sesame: admin}",
        "access: {metrics_key:sesame}",
        "nodes: [{url: a, headers: {Authorization Bearer sesame}}]",
        "nodes: [{url: a, headers: {X-Token:sesame}}]",
    ],
)
def test_a_slip_beside_a_secret_does_not_print_it(content):
    with pytest.raises(SettingsError, match="line 1") as raised:
        load(content)
    assert "sesame" not in str(raised.value)


def test_auto_profile_is_off_until_a_flag_or_a_variable_turns_it_on():
    sources = [({}, {}), ({"auto_profile": True}, {"LMEDGE_AUTO_PROFILE": "0"}), ({}, {"LMEDGE_AUTO_PROFILE": "1"})]
    assert [load_settings(None, (), *source).learning.auto_profile for source in sources] == [False, True, True]
