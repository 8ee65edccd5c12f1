import gzip
import json
import tracemalloc
import zlib

import pytest

from tests.rig import picture, tool, user

CHAT = "/v1/chat/completions"
ROUTES = (CHAT, "/lmedge/v1/explain", "/lmedge/v1/feedback")


def body(content="Hello", raw="", **fields):
    text = json.dumps({"model": "llama3.2:3b", "messages": user(content)} | fields, ensure_ascii=False)
    return f"{text[:-1]}{raw and ', '}{raw}}}".encode(errors="surrogatepass")


def called(arguments, count=1):
    call = {"id": "c", "function": {"name": "f", "arguments": arguments}}
    return [*user("Go"), {"role": "assistant", "tool_calls": [call] * count}, *user("And?")]


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


def with_schema(schema):
    return {"function": {"name": "f", "parameters": schema}}


def refusal(reply):
    error = reply.json()["error"]
    return reply.status_code, error["code"], error["param"]


async def test_however_the_text_is_packed_the_node_gets_the_same(rig):
    plain = body("Grüße 😀")
    packed = [
        ("identity", b"\xef\xbb\xbf" + plain),
        ("", plain.decode().encode("utf-16")),
        ("GZIP", gzip.compress(plain)),
        ("gzip", gzip.compress(plain[:9]) + gzip.compress(plain[9:] + b" " * 2**20)),
        ("deflate", zlib.compress(plain)),
        ("deflate", zlib.compress(plain.ljust(2**18 + 1), wbits=-15)),
    ]
    for encoding, content in packed:
        assert (await rig.http.post(CHAT, content=content, headers={"content-encoding": encoding})).status_code == 200
    assert [sent["messages"] for sent in rig.node.requests] == [user("Grüße 😀")] * len(packed)


async def test_half_an_emoji_is_answered_with_a_replacement_character(rig):
    raw = body(messages=[*called('{"a":"\\ud83d"}'), *user("\ude00 \ud83d\ude00 \\ud83d \ud83d")], stop=["x\ud83d"])
    for content in (raw, json.dumps(json.loads(raw))):
        assert (await rig.http.post(CHAT, content=content)).status_code == 200
        assert rig.sent["messages"][1]["tool_calls"][0]["function"]["arguments"] == {"a": "\ufffd"}
        assert rig.sent["messages"][-1]["content"] == "\ufffd 😀 \\ud83d \ufffd"
        assert rig.sent["options"]["stop"] == ["x\ufffd"]


@pytest.mark.parametrize("path", ROUTES)
async def test_every_route_refuses_a_bad_body_by_name(rig, path):
    field = "id" if "feedback" in path else "model"
    cases = [
        ("br", b"{}", (415, "unsupported_encoding", None)),
        ("gzip, gzip", b"{}", (415, "unsupported_encoding", None)),
        ("gzip", b"{}", (400, "invalid_encoding", None)),
        ("gzip", gzip.compress(b"{}")[:-3], (400, "invalid_encoding", None)),
        ("deflate", zlib.compress(b"{}") + b"x", (400, "invalid_encoding", None)),
        ("", f'{{"{field}": NaN}}', (400, "invalid_json", field)),
        ("", f'{{"{field}": -Infinity}}', (400, "invalid_json", field)),
        ("", f'{{"{field}": 1e999}}', (400, "invalid_value", field)),
        ("", f'{{"{field}": []}}', (400, "invalid_value", field)),
        ("", f'{{"x": {"9" * 5_000}}}', (400, "invalid_value", "x")),
        ("", '{"x":' + "[" * 10**6, (400, "limit_exceeded", "x")),
    ]
    for encoding, content, expected in cases:
        reply = await rig.http.post(path, content=content, headers={"content-encoding": encoding})
        assert refusal(reply) == expected, content[:40]


async def test_each_limit_admits_its_own_number_and_names_itself_past_that(node, proxy):
    rig = await proxy(await node("gemma3:4b"), limits={"nesting": 20, "messages": 5, "tools": 2, "images": 2})

    def chain(depth):
        links = {str(n): {"items": {"$ref": f"#/$defs/{n + 1}"}} for n in range(1, depth)}
        return {"tools": [with_schema({"$ref": "#/$defs/1", "$defs": links | {str(depth): {}}})]}

    arguments = "messages[1].tool_calls[0].function.arguments"
    cases = [
        ("messages", 5, "messages", lambda n: {"messages": user("Hi") * n}),
        ("messages", 5, "messages[0].content", lambda n: {"messages": user([{"type": "text", "text": "a"}] * n)}),
        ("images", 2, "messages", lambda n: {"messages": picture() * n}),
        ("tools", 2, "tools", lambda n: {"tools": [tool(f"t{i}") for i in range(n)]}),
        ("tools", 2, "messages[1].tool_calls", lambda n: {"messages": called("{}", n)}),
        ("nesting", 20, "format", lambda n: {"format": nested(n - 1)}),
        ("nesting", 20, "format", lambda n: {"format": json.dumps(nested(n))}),
        ("nesting", 20, arguments, lambda n: {"messages": called(json.dumps(nested(n)))}),
        ("nesting", 20, "tools[0].function.parameters", chain),
    ]
    for setting, most, param, fields in cases:
        assert (await rig.post(ROUTES[1], model="auto", **fields(most))).status_code == 200, param
        reply = await rig.post(model="auto", **fields(most + 1))
        assert refusal(reply) == (400, "limit_exceeded", param)
        assert f"(limits.{setting})" in reply.text
    assert refusal(await rig.post(stop=["x"] * 257)) == (400, "invalid_value", "stop")
    assert not rig.node.requests


async def test_small_bodies_that_would_unfold_into_huge_ones_are_refused_in_little_memory(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), limits={"body_mb": 4})
    empties = f'{{"a":[{"{}," * 10**6}0]}}'
    copies = {"anyOf": [{"$ref": "#/$defs/a"}] * 5_000, "$defs": {"a": {"description": "x" * 10**5}}}
    cases = [
        ("", body(raw=f'"format":{empties}'), "format"),
        ("", body(messages=called(empties)), "messages[1].tool_calls[0].function.arguments"),
        ("", body(tools=[with_schema(copies)]), "tools[0].function.parameters"),
        ("gzip", gzip.compress(b" " * 10**6) * 1_000, None),
    ]
    tracemalloc.start()
    try:
        for encoding, content, param in cases:
            reply = await rig.http.post(CHAT, content=content, headers={"content-encoding": encoding})
            assert refusal(reply) == ((400, "limit_exceeded", param) if param else (413, "body_too_large", None))
            assert "(limits.body_mb)" in reply.text
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


async def test_a_megabyte_of_one_character(rig):
    for character in ' a9\n\\"{\0語\ud83d':
        content = json.dumps({"model": "llama3.2:3b", "messages": user(character * 10**6)})
        reply = await rig.http.post(CHAT, content=content)
        assert reply.status_code == 200 or refusal(reply) == (400, "context_length_exceeded", "messages")
    for field in ("model", "stop", "reasoning_effort", "temperature"):
        reply = await rig.post(**{field: "1" * 10**6})
        assert refusal(reply) == (400, "invalid_value", field)
        assert len(reply.content) < 500
    for field in ("keep_alive", "tool_choice", "format", "1" * 10**6):
        [note] = (await rig.post(**{field: "1" * 10**6})).json()["lmedge"]["notes"]
        assert (field[:20] in note, len(note) < 500) == (True, True)
