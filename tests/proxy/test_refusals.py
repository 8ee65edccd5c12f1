import pytest

from tests.rig import TIDE, picture, user

REFUSED = [
    ({"model": None}, "model"),
    ({"model": "nomic-embed-text"}, "model"),
    ({"messages": []}, "messages"),
    ({"messages": "Hello"}, "messages"),
    ({"messages": user(None)}, "messages[0].content"),
    ({"messages": user(5)}, "messages[0].content"),
    ({"messages": user([{"type": "input_audio"}])}, "messages[0].content[0].type"),
    ({"messages": picture("http://127.0.0.1/cat.png")}, "messages[0].content[1].image_url"),
    ({"messages": picture("data:image/png;base64,@@@é")}, "messages[0].content[1].image_url"),
    ({"messages": picture()}, "messages"),
    ({"n": 129}, "n"),
    ({"moderation": {"model": "omni-moderation-latest"}}, "moderation"),
    ({"messages": [{"role": "user", "content": "", "audio": {"id": "audio_1"}}]}, "messages[0].audio"),
    ({"temperature": "hot"}, "temperature"),
    ({"logprobs": True, "top_logprobs": 21}, "top_logprobs"),
    ({"reasoning_effort": "extreme"}, "reasoning_effort"),
    ({"max_tokens": "many"}, "max_tokens"),
    ({"response_format": "json"}, "response_format"),
    ({"tools": [TIDE], "tool_choice": {"type": "web_search"}}, "tool_choice"),
    ({"tool_choice": "required"}, "tool_choice"),
    ({"tools": [TIDE], "tool_choice": {"type": "function", "function": {"name": "wind"}}}, "tool_choice"),
    ({"lmedge": {"theta": 2}}, "lmedge.theta"),
    ({"lmedge": {"thta": 0}}, "lmedge"),
    ({"lmedge": {"node": "nowhere"}}, "lmedge.node"),
    ({"headers": {"x-lmedge-theta": "nan"}}, "x-lmedge-theta"),
    ({"headers": {"x-lmedge-priority": "urgent"}}, "x-lmedge-priority"),
]


async def test_what_cannot_be_honoured_is_a_400_that_names_the_field_and_reaches_no_node(rig):
    for stream in (False, True):
        for fields, param in REFUSED:
            reply = await rig.post(stream=stream, **fields)
            error = reply.json()["error"]
            assert (reply.status_code, error["type"], error["param"]) == (400, "invalid_request_error", param), fields
    assert not rig.node.requests
    assert [trace["outcome"] for trace in await rig.traces(limit=1_000)] == ["refused"] * 2 * len(REFUSED)


async def test_bodies_that_are_not_a_request(rig):
    deep = b'{"model":"auto","messages":[],"logit_bias":' + b"[" * 100_000
    for body in (b"", b"{", b"[]", b"{}", b'{"model":"\xff"}', deep):
        for path in ("/v1/chat/completions", "/lmedge/v1/explain"):
            reply = await rig.http.post(path, content=body)
            assert (reply.status_code, set(reply.json()["error"])) == (400, {"message", "type", "param", "code"})


async def test_an_unknown_model_is_a_404_with_the_nearest_name(rig):
    reply = await rig.post(model="llama3.2:3")
    assert (reply.status_code, reply.json()["error"]["code"]) == (404, "model_not_found")
    assert "Did you mean 'llama3.2:3b'?" in reply.json()["error"]["message"]


async def test_a_tag_too_large_for_every_node(node, proxy):
    rig = await proxy((await node("llama3.1:8b"), {"memory_gb": 4}))
    error = (await rig.post(model="llama3.1:8b")).json()["error"]
    assert error["code"] == "model_too_large"
    assert "the node has 4" in error["message"]


@pytest.mark.parametrize(("method", "path", "status"), [("POST", "/chat/completions", 404), ("PUT", "/v1/models", 405)])
async def test_a_wrong_route_has_openais_shape_and_a_request_id(rig, method, path, status):
    reply = await rig.http.request(method, path)
    assert (reply.status_code, reply.json()["error"]["code"]) == (status, "unknown_route")
    assert reply.headers["x-request-id"].startswith("req_")
    assert ("takes GET" if status == 405 else "ends in /v1") in reply.json()["error"]["message"]
