import asyncio
import logging

from lmedge_lab.standin import Fault
from lmedge_proxy.api.guards.redaction import public_error
from lmedge_proxy.errors import RequestError
from tests.rig import TIDE, picture, user

KEYS = [{"name": "plain", "key": "MARK-plain"}, {"name": "ops", "key": "MARK-admin", "admin": True}]
PLAIN, ADMIN = ({"x-api-key": key["key"]} for key in KEYS)


async def test_no_client_header_reaches_a_node(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=KEYS)
    await rig.post(headers=PLAIN)
    names = ("cookie", "user-agent", "referer", "x-forwarded-for", "x-request-id", "x-lmedge-user", "accept", "host")
    sent = dict.fromkeys(names, "MARK") | {"authorization": "Bearer MARK-admin", "origin": "http://MARK.localhost"}
    assert (await rig.post(headers=sent)).status_code == 200
    bare, dressed = ({k: v for k, v in seen.items() if k != "Content-Length"} for seen in rig.node.request_headers)
    assert (dressed, "MARK" in str([dressed, rig.sent])) == (bare, False)


async def test_no_url_in_a_request_is_fetched(rig):
    visits = []
    async with await asyncio.start_server(lambda _, writer: visits.append(writer.close()), "127.0.0.1", 0) as bait:
        url = f"http://127.0.0.1:{bait.sockets[0].getsockname()[1]}/x"
        schema = {"type": "object", "properties": {"a": {"$ref": url}}}
        assert (await rig.post(model="gemma3:4b", messages=picture(url))).status_code == 400
        for fields in (
            {"model": url},
            {"lmedge": {"node": url}},
            {"messages": user(url)},
            {"messages": user([{"type": "file", "file": {"file_url": url}}])},
            {"tools": [{"type": "function", "function": TIDE["function"] | {"parameters": schema}}]},
            {"response_format": {"type": "json_schema", "json_schema": {"name": "a", "schema": schema}}},
        ):
            assert (await rig.post(**fields)).status_code < 500
    assert visits == []


async def test_keys_and_prompts_stay_out_of_logs_status_traces_and_metrics(node, proxy, caplog, tmp_path):
    caplog.set_level(logging.INFO)
    rig = await proxy(await node("llama3.2:3b"), keys=KEYS, access={"metrics_key": "MARK-metrics"})
    prompt = user("MARK is what I would rather keep to myself")
    statuses = [
        (await rig.post(**{"headers": PLAIN, "messages": prompt} | fields)).status_code
        for fields in (
            {"user": "MARK", "lmedge": {"task": "MARK"}},
            {"headers": {"authorization": "Bearer MARK-wrong"}},
            {"messages": "MARK"},
            {"messages": picture("MARK")},
            {"messages": user("MARK " * 200_000)},
            {"model": "nope"},
        )
    ]
    statuses.append((await rig.http.post("/v1/chat/completions", content=b'{"a": MARK', headers=PLAIN)).status_code)
    rig.node.script(Fault("garbage", after_lines=1))
    assert "error" in (await rig.events(headers=PLAIN, messages=prompt))[-1]
    assert statuses == [200, 401, 400, 400, 400, 404, 400]
    shown = [await rig.http.get(path, headers=ADMIN) for path in ("/lmedge/v1/traces", "/lmedge/v1/status", "/metrics")]
    assert (len(shown[0].json()["data"]), [reply.status_code for reply in shown]) == (7, [200] * 3)
    stored = [path.read_bytes().decode("latin-1") for path in (tmp_path / "data").iterdir() if path.is_file()]
    assert "req_" in caplog.text
    assert [text for text in (caplog.text, *stored, *(reply.text for reply in shown)) if "MARK" in text] == []


async def test_client_text_is_never_a_metric_label(rig):
    for fields in ({"model": "MARK"}, {"model": "gpt-4-MARK", "user": "MARK"}, {"lmedge": {"node": "MARK"}}):
        await rig.post(headers={"x-lmedge-task": "MARK"}, **fields)
    await rig.http.get("/MARK")
    text = (await rig.http.get("/metrics")).text
    assert 'outcome="refused",tag=""}' in text
    assert "mark" not in text.lower()


async def test_an_ordinary_key_is_not_told_addresses_or_paths(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=KEYS)
    message = 'Post "http://127.0.0.1:40123/completion": open /srv/ollama/blobs/sha256-1: input/output error'
    rig.node.script(*[Fault("error_line", after_lines=1, message=message)] * 4)
    reply = await rig.post(headers=PLAIN)
    assert reply.json()["error"]["message"] == 'Node a failed: Post "[withheld]": open [withheld]: input/output error'
    path = f"/lmedge/v1/traces/{reply.headers['x-request-id']}"
    for text in ((await rig.http.get(path, headers=PLAIN)).text, (await rig.post("/lmedge/v1/explain", PLAIN)).text):
        assert ("llama3.2:3b" in text, "40123" in text, "/srv" in text) == (True, False, False)
    assert (await rig.http.get(path, headers=ADMIN)).json()["error"]["message"] == f"Node a failed: {message}"


def test_a_fault_of_the_registry_is_not_detailed_to_clients():
    error = RequestError(503, "registry_unavailable", "store-7 cannot be used")
    assert "store-7" not in public_error(error).message


async def test_a_prompt_that_a_node_quotes_in_an_error_goes_no_further(node, proxy, caplog):
    rig = await proxy(await node("llama3.2:3b"))
    prompt = "MARK is what I would\nrather keep to myself: MARK"
    rig.node.script(*[Fault("status", message=f"the runner choked on the text '{prompt}'")] * 4)
    assert (await rig.post(messages=user(prompt))).status_code == 502
    for text in (caplog.text, str(await rig.traces()), str(await rig.status())):
        assert ("choked on" in text, "MARK" in text, "rather" in text) == (True, False, False)
