import random

import httpx
import msgspec
import pytest
import yaml

from lmedge_config.loading import load_settings
from lmedge_config.schema import SettingsError
from tests.properties.damage import ODD_VALUES, seeds, with_odd_bytes, with_odd_values

VALID = {
    "nodes": [
        "10.0.0.5",
        {"url": "https://pi/v1", "name": "pi", "slots": 2, "memory_gb": 8, "headers": {"X-Token": "${TOKEN}"}},
    ],
    "host": "127.0.0.1",
    "data_dir": "data",
    "redis": "localhost:6379",
    "routing": {"theta": 0.1, "max_context": 8192, "profiles": {"cheap": {"theta": 0.5, "models": ["*"]}}},
    "timeouts": {"slow_client_s": 30},
    "limits": {"body_mb": 8, "nesting": 50, "messages": 99},
    "access": {"origins": ["https://chat.example"], "hosts": ["box.example"], "metrics_key": "${TOKEN}"},
    "aliases": {"gpt-4*": "auto"},
    "keys": [{"name": "webui", "key": "sk-0123456789", "admin": True, "models": ["auto"]}],
}
ODD = [*(value for value in ODD_VALUES if len(str(value)) < 400), "~\0", "~x", "[::1", "http://u:p@[", "${UNSET}"]
ODD += ["a..b", "é" * 70, "http://h:٣", "http://h/\x01", "http://℀", "fe80::1%e", "²", "http://a@b@c", "01.2.3.4"]
PIECES = (b"\t", b"\n", b": ", b"- ", b"&a ", b"*a ", b"<<: ", b"!!x ", b'"', b"[", b"{", b"\0", b"---\n", b"? ", b"%")
PIECES += (b'"\\UFFFFFFFF"', b'"\\ud800"', b"\xef\xbb\xbf", b"\xc2\x85", b"[" * 50)


def load(path, serving=True):
    return load_settings(path, (), {}, {"TOKEN": "t0123456789"} if serving else {}, serving=serving)


def _numbers(value):
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _numbers(item)
    elif isinstance(value, int | float):
        yield value


def test_a_damaged_file_gives_usable_settings_or_one_short_message_that_says_where(tmp_path):
    path, outcomes = tmp_path / "lmedge.yaml", set()
    for seed in seeds(250):
        rng = random.Random(seed)
        raw = yaml.safe_dump(with_odd_values(rng, VALID, ODD), default_flow_style=rng.choice((None, False))).encode()
        path.write_bytes(with_odd_bytes(rng, raw, PIECES) if seed % 3 == 0 else raw)
        try:
            settings = load(path)
        except SettingsError as error:
            message = str(error)
        else:
            message = None
            assert b"\\u0000" not in msgspec.json.encode(settings).replace(b"\\\\", b""), seed
            assert all(0 <= number <= 1e12 for number in _numbers(msgspec.to_builtins(settings))), seed
            assert all(httpx.URL(node.url).raw_host.decode().encode("idna") for node in settings.nodes), seed
        assert message is None or (
            message.startswith((str(path), "redis", "access.", "listening")) and len(message.encode()) < 1_500
        ), (
            seed,
            message,
        )
        outcomes.add(message is None)
    assert outcomes == {True, False}


def test_merges_that_double_at_each_step_are_read_once(tmp_path):
    profiles = "".join(f"    p{n}: &p{n} {{<<: [*p{n - 1}, *p{n - 1}]}}\n" for n in range(1, 60))
    (path := tmp_path / "lmedge.yaml").write_text(f"routing:\n  profiles:\n    p0: &p0 {{theta: 0.5}}\n{profiles}")
    assert load(path).routing.profiles["p59"].theta == 0.5


def test_only_the_server_needs_the_variables_that_hold_secrets(tmp_path):
    (path := tmp_path / "lmedge.yaml").write_text(yaml.safe_dump(VALID))
    settings = load(path, serving=False)
    assert (settings.nodes[1].headers, settings.access.metrics_key) == ({"X-Token": "${TOKEN}"}, "${TOKEN}")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('data_dir: "~\\0"', "line 1: data_dir holds a character that is not text"),
        ('aliases: {"\\ud800": auto}', "line 1: a key in aliases is not plain text"),
        ('host: "\\UFFFFFFFF"', "not valid YAML"),
        ('host: "\\U00110000"', "not valid YAML"),
        ("slots: 99999999999999999999", "line 1: slots is too large"),
        ("nodes: [a..b]", "it has no valid host"),
    ],
)
def test_values_that_would_fail_later_are_refused_at_once(tmp_path, text, problem):
    (path := tmp_path / "lmedge.yaml").write_text(text)
    with pytest.raises(SettingsError, match=problem):
        load(path)
