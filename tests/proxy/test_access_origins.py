import socket

import pytest
from typer.testing import CliRunner

from lmedge.main import app
from lmedge_config.loading import load_settings
from lmedge_config.schema import Access, Settings, SettingsError
from lmedge_proxy.api.guards.origins import Visit

PAGE = {"origin": "https://chat.example.com"}
PREFLIGHT = {"access-control-request-method": "POST", "access-control-request-headers": "authorization,x-stainless-os"}


def refusal(headers, settings=None, address="127.0.0.1"):
    error = Visit(settings or Settings(), headers, (address, 11500)).refusal(preflight=False)
    return error and error.code


def cors(reply):
    return {name.removeprefix("access-control-"): v for name, v in reply.headers.items() if name.startswith("access-")}


def test_which_origins_are_foreign():
    own = ["http://localhost:3000", "https://127.0.0.1", "http://[::1]:80", "http://0.0.0.0:8", "app://.", "file://"]
    own += [f"http://{socket.gethostname()}:8080", "http://host.docker.internal:3000", "http://10.0.0.5:3000"]
    foreign = ["https://example.com", "null", "http://localhost.example.com", "http://localhost@example.com", "é"]
    foreign += ["http://203.0.113.9", "http://10.0.0.6:11500", "http://other.local", "http://[", "http://"]
    codes = {origin: refusal({"origin": origin, "host": "10.0.0.5:11500"}) for origin in own + foreign}
    assert codes == dict.fromkeys(own) | dict.fromkeys(foreign, "origin_not_allowed")


def test_which_hosts_are_foreign():
    own = ["", "LOCALHOST.:1", "203.0.113.9", "[fd00::5]:80", "host.docker.internal", "pi.local", socket.gethostname()]
    foreign = ["example.com", "localhost.example.com", "127.0.0.1.example.com:11500", "example.com/.local", "[::1"]
    codes = {host: refusal({"host": host, "origin": f"http://{host}" if host else ""}) for host in own + foreign}
    assert codes == dict.fromkeys(own) | dict.fromkeys(foreign, "host_not_allowed")


def test_beyond_loopback_any_host_passes_but_only_if_that_was_asked_for():
    opened = Settings(host="0.0.0.0", access=Access(allow_no_keys=True))
    assert refusal({"host": "llm.example.com", "origin": "https://llm.example.com"}, opened, "10.0.0.5") is None
    assert refusal(PAGE, opened, "10.0.0.5") == "origin_not_allowed"
    assert [refusal({}, address=address) for address in ("10.0.0.5", "::ffff:127.0.0.1")] == ["keys_required", None]


async def test_every_route_refuses_a_foreign_page_and_names_the_setting(rig):
    for headers, setting in ((PAGE, "access.origins"), ({"host": "example.com"}, "access.hosts")):
        paths = ("/healthz", "/metrics", "/v1/models", "/lmedge/v1/traces", "/nowhere")
        replies = [await rig.http.get(path, headers=headers) for path in paths]
        replies += [await rig.post(headers=headers), await rig.http.options("/v1/models", headers=headers | PREFLIGHT)]
        for reply in replies:
            assert (reply.status_code, cors(reply), reply.headers["x-request-id"][:4]) == (403, {}, "req_")
            assert setting in reply.json()["error"]["message"]
    assert not rig.node.requests


async def test_the_settings_allow_origins_and_hosts_as_people_type_them(node, proxy):
    origins = ["HTTPS://*.example.com:443/", "http://[fd00::5]:*"]
    rig = await proxy(await node("llama3.2:3b"), access={"origins": origins, "hosts": ["LLM.example.com:8443"]})
    passing = [PAGE, {"origin": "http://[fd00::5]:3000"}, {"host": "llm.example.com"}]
    refused = [{"origin": "http://chat.example.com"}, {"origin": "https://example.com.test"}, {"host": "example.com"}]
    assert [(await rig.post(headers=headers)).status_code for headers in passing + refused] == [200] * 3 + [403] * 3


@pytest.mark.parametrize("listed", [PAGE["origin"], "*"])
async def test_cors_covers_preflight_streams_and_errors(node, proxy, listed):
    rig = await proxy(await node("llama3.2:3b"), keys=[{"name": "a", "key": "k"}], access={"origins": [listed]})
    asked = await rig.http.options("/v1/chat/completions", headers=PAGE | PREFLIGHT)
    assert (asked.status_code, cors(asked)["allow-headers"]) == (204, "authorization,x-stainless-os")
    keyed = PAGE | {"x-api-key": "k"}
    replies = [await rig.post(headers=keyed, stream=True), await rig.post(headers=keyed, model="nope")]
    replies += [await rig.post(headers=PAGE), asked]
    assert [reply.status_code for reply in replies] == [200, 404, 401, 204]
    for reply in replies:
        assert (cors(reply)["allow-origin"], reply.headers["vary"]) == (listed, "Origin")
        assert {"x-request-id", "retry-after"} <= set(cors(reply)["expose-headers"].split(", "))


async def test_with_keys_a_foreign_origin_is_served_but_gets_no_cors(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=[{"name": "a", "key": "k"}])
    reply = await rig.post(headers=PAGE | {"x-api-key": "k", "host": "example.com"})
    asked = await rig.http.options("/v1/chat/completions", headers=PAGE | PREFLIGHT)
    assert [(r.status_code, cors(r)) for r in (reply, asked)] == [(200, {}), (403, {})]


@pytest.mark.parametrize(
    ("text", "flags", "environ"),
    [
        ("keys: [{name: a, key: k}]", {}, {}),
        ("access: {allow_no_keys: true}", {}, {}),
        ("", {"allow_no_keys": True}, {"LMEDGE_ALLOW_NO_KEYS": "false"}),
        ("", {"allow_no_keys": None}, {"LMEDGE_ALLOW_NO_KEYS": "1"}),
    ],
)
def test_listening_beyond_loopback_needs_keys_or_consent(tmp_path, text, flags, environ):
    path = tmp_path / "lmedge.yaml"
    path.write_text(f"host: 0.0.0.0\n{text}")
    assert load_settings(path, (), flags, environ).host == "0.0.0.0"
    path.write_text("host: 0.0.0.0\nkeys: []")
    with pytest.raises(SettingsError, match="--allow-no-keys"):
        load_settings(path, (), {}, {})
    assert load_settings(path, (), {}, {}, serving=False).keys == ()


@pytest.mark.parametrize(("command", "runner"), [("serve", "run_server"), ("demo", "run_loop"), ("check", "run_check")])
def test_each_command_asks_for_consent(monkeypatch, command, runner):
    ran = []
    monkeypatch.setattr(f"lmedge.commands.{command}.{runner}", lambda *_: ran.append(command))
    monkeypatch.setattr("lmedge.commands.demo._serve", lambda *_: None)
    arguments = [command, "--host", "0.0.0.0"]
    assert isinstance(CliRunner().invoke(app, arguments).exception, SettingsError)
    CliRunner().invoke(app, [*arguments, "--allow-no-keys"])
    CliRunner().invoke(app, arguments, env={"LMEDGE_ALLOW_NO_KEYS": "true"})
    assert ran == [command] * 2


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("access: {origins: [example.com]}", "access.origins"),
        ("access: {hosts: [example.com/v1]}", "access.hosts"),
        ("access: {metrics_key: k}\nkeys: [{name: a, key: k}]", "access.metrics_key"),
    ],
)
def test_a_setting_that_could_not_do_its_job_is_refused(tmp_path, text, named):
    (tmp_path / "lmedge.yaml").write_text(text)
    with pytest.raises(SettingsError, match=named):
        load_settings(None, (), {}, {})
