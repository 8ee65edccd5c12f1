import hmac

import openai
import pytest

from lmedge_config.schema import Key, Settings
from lmedge_lab.standin import Hold
from lmedge_proxy.api.guards.access import identify
from lmedge_proxy.errors import RequestError
from lmedge_proxy.quotas import Quotas
from tests.rig import until

KEYS = [
    {"name": "webui", "key": "plain"},
    {"name": "other", "key": "second"},
    {"name": "ops", "key": "root", "admin": True},
    {"name": "abroad", "key": "ключà"},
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


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"authorization": "bEARER  plain"}, 200),
        ({"authorization": "Bearer placeholder", "x-api-key": "plain"}, 200),
        ({"authorization": "Basic plain"}, 401),
        ({"authorization": "Bearer"}, 401),
        ({"x-api-key": ""}, 401),
        ({"x-api-key": "plai"}, 401),
        ({"x-api-key": "plain2"}, 401),
        ({"x-api-key": b"\xff\xfe"}, 401),
        ({"x-api-key": "ключà".encode()}, 200),
    ],
)
async def test_how_a_key_may_be_sent(rig, headers, status):
    assert (await rig.http.get("/v1/models", headers=headers)).status_code == status


def test_every_key_is_compared_whichever_matches(monkeypatch):
    lengths = []
    monkeypatch.setattr(hmac, "compare_digest", lambda a, b: lengths.append((len(a), len(b))) or a == b)
    keys = [Key("a", "ключ"), Key("b", "x" * 90), Key("c", "\udcff")]
    assert identify(keys, {"x-api-key": "ключ"}).name == "a"
    assert lengths == [(32, 32)] * 3


async def test_feedback_is_for_ones_own_requests(rig):
    body = {"id": (await rig.post(headers=bearer("plain"))).json()["id"], "correct": True}
    replies = [await rig.http.post("/lmedge/v1/feedback", json=body, headers=bearer(k)) for k in ("second", "plain")]
    assert [reply.status_code for reply in replies] == [404, 200]


async def test_explain_does_not_tell_an_ordinary_key_the_nodes_by_a_pin(rig):
    assert (await rig.post("/lmedge/v1/explain", bearer("plain"), lmedge={"node": "?"})).status_code == 403


@pytest.mark.parametrize(("keys", "statuses"), [(KEYS, [401, 200, 403, 200]), ([], [401, 200, 401, 401])])
async def test_metrics_can_have_a_key_of_its_own(node, proxy, keys, statuses):
    rig = await proxy(await node("llama3.2:3b"), keys=keys, access={"metrics_key": "scrape"})
    callers = [{}, bearer("scrape"), bearer("plain"), bearer("root")]
    assert [(await rig.http.get("/metrics", headers=headers)).status_code for headers in callers] == statuses
    assert (await rig.post(headers=bearer("scrape"))).status_code == (401 if keys else 200)


async def test_past_its_rate_a_key_gets_429_and_others_do_not(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=[{"name": "a", "key": "any", "requests_per_minute": 2}, *KEYS])
    await rig.chat()
    await rig.chat()
    with pytest.raises(openai.RateLimitError, match=r"keys\.requests_per_minute") as refused:
        await rig.chat()
    assert refused.value.code == "rate_limit_exceeded"
    assert 0 < int(refused.value.response.headers["retry-after"]) <= 30
    assert (await rig.post(headers=bearer("plain"))).status_code == 200


@pytest.mark.parametrize(
    ("per_minute", "moments", "waits"),
    [
        (2, [0, 0, 0, 15, 30, 30, 900, 900, 900], [0, 0, 30, 15, 0, 30, 0, 0, 30]),
        (0.1, [0, 0, 590.5, 600], [0, 120, 10, 0]),
    ],
)
def test_the_rate_refills_evenly_and_a_refusal_costs_nothing(per_minute, moments, waits):
    quotas, settings = Quotas(iter(moments).__next__), Settings(keys=(Key("a", "k", requests_per_minute=per_minute),))

    def wait_s():
        try:
            with quotas.taken("a", settings):
                return 0
        except RequestError as error:
            return error.retry_after_s

    assert [wait_s() for _ in moments] == waits


async def test_a_key_has_its_concurrency_back_however_a_request_ends(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=[{"name": "a", "key": "any", "concurrency": 1}])
    rig.node.script(Hold(after_lines=1))
    stream = await rig.chat(stream=True)
    with pytest.raises(openai.RateLimitError) as refused:
        await rig.chat()
    assert (refused.value.code, refused.value.response.headers["retry-after"]) == ("concurrency_limit_exceeded", "2")
    await stream.close()
    await until(lambda: rig.node.cancelled)
    replies = [await rig.post(headers=bearer("any"), model=model) for model in ("auto", "nope", "auto", "auto")]
    assert [reply.status_code for reply in replies] == [200, 404, 200, 200]
