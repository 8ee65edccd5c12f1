import pytest

KEYS = [
    {"name": "webui", "key": "plain"},
    {"name": "other", "key": "second"},
    {"name": "ops", "key": "root", "admin": True},
]


@pytest.fixture
async def rig(node, proxy):
    return await proxy(await node("llama3.2:3b"), keys=KEYS)


def bearer(key):
    return {"authorization": f"Bearer {key}"}


@pytest.mark.parametrize(
    ("path", "statuses"),
    [
        ("/healthz", [200, 200, 200, 200]),
        ("/readyz", [200, 200, 200, 200]),
        ("/v1/models", [401, 401, 200, 200]),
        ("/v1/models/auto", [401, 401, 200, 200]),
        ("/lmedge/v1/status", [401, 401, 403, 200]),
        ("/lmedge/v1/traces", [401, 401, 403, 200]),
    ],
)
async def test_who_may_read_what(rig, path, statuses):
    callers = [{}, bearer("wrong"), bearer("plain"), {"x-api-key": "root"}]
    assert [(await rig.http.get(path, headers=headers)).status_code for headers in callers] == statuses


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/lmedge/v1/explain"])
async def test_a_chat_needs_a_key(rig, path):
    assert (await rig.post(path)).json()["error"]["code"] == "invalid_api_key"
    assert (await rig.post(path, headers=bearer("plain"))).status_code == 200


async def test_a_key_reads_only_its_own_traces(rig):
    path = f"/lmedge/v1/traces/{(await rig.post(headers=bearer('plain'))).headers['x-request-id']}"
    statuses = [(await rig.http.get(path, headers=bearer(key))).status_code for key in ("plain", "second", "root")]
    assert statuses == [200, 404, 200]


async def test_only_an_admin_pins_a_node(rig):
    statuses = [(await rig.post(headers=bearer(key), lmedge={"node": "a"})).status_code for key in ("plain", "root")]
    assert statuses == [403, 200]
