import pytest

from tests.rig import TIDE, picture, user


def assistant_call(arguments):
    return [{"role": "assistant", "tool_calls": [{"id": "c", "function": {"name": "f", "arguments": arguments}}]}]


REFUSED = [
    ({"model": None}, "model"),
    ({"model": "nomic-embed-text"}, "model"),
    ({"messages": []}, "messages"),
    ({"messages": "Hello"}, "messages"),
    ({"messages": [{"content": "x"}]}, "messages[0].role"),
    ({"messages": [{"role": "robot", "content": "x"}]}, "messages[0].role"),
    ({"messages": user(None)}, "messages[0].content"),
    ({"messages": user(5)}, "messages[0].content"),
    ({"messages": user([{"type": "text"}])}, "messages[0].content[0].text"),
    ({"messages": user([{"type": "input_audio"}])}, "messages[0].content[0].type"),
    ({"messages": picture("http://127.0.0.1/cat.png")}, "messages[0].content[1].image_url"),
    ({"messages": picture("data:image/png;base64,@@@é")}, "messages[0].content[1].image_url"),
    ({"messages": picture()}, "messages"),
    ({"messages": assistant_call("{oops")}, "messages[0].tool_calls[0].function.arguments"),
    ({"messages": assistant_call("[1]")}, "messages[0].tool_calls[0].function.arguments"),
    ({"n": 129}, "n"),
    ({"logit_bias": {"1": 5}}, "logit_bias"),
    ({"moderation": {"model": "omni-moderation-latest"}}, "moderation"),
    ({"messages": [{"role": "assistant", "audio": {"id": "audio_1"}}]}, "messages[0].audio"),
    ({"functions": [TIDE["function"]]}, "functions"),
    ({"modalities": ["text", "audio"]}, "modalities"),
    ({"web_search_options": {}}, "web_search_options"),
    ({"temperature": "hot"}, "temperature"),
    ({"temperature": -1}, "temperature"),
    ({"top_p": 2}, "top_p"),
    ({"seed": 10**30}, "seed"),
    ({"stop": [1]}, "stop[0]"),
    ({"max_tokens": 0}, "max_tokens"),
    ({"max_completion_tokens": -5}, "max_completion_tokens"),
    ({"top_logprobs": 3}, "top_logprobs"),
    ({"logprobs": True, "top_logprobs": 21}, "top_logprobs"),
    ({"reasoning_effort": "extreme"}, "reasoning_effort"),
    ({"reasoning_effort": "high"}, "reasoning_effort"),
    ({"response_format": {"type": "yaml"}}, "response_format.type"),
    ({"response_format": {"type": "json_schema"}}, "response_format.json_schema.schema"),
    ({"format": "yaml"}, "format"),
    ({"keep_alive": "soon"}, "keep_alive"),
    ({"tools": [{"type": "custom"}]}, "tools[0].type"),
    ({"tools": [{"type": "function"}]}, "tools[0].function.name"),
    ({"tool_choice": "required"}, "tool_choice"),
    ({"tools": [TIDE], "tool_choice": "always"}, "tool_choice"),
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
