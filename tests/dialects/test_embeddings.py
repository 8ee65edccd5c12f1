import numpy as np
import ollama
import openai
import pytest
from langchain_openai import OpenAIEmbeddings
from openai.types import CreateEmbeddingResponse

from lmedge_lab.standin import Fault
from tests.dialects.embedding import LONG, NARROW, NOMIC, post, texts, vectors
from tests.dialects.ollama_client import client
from tests.rig import until

REFUSALS = [
    ({"model": "auto"}, 400, "Name an embedding model: nomic-embed-text:latest."),
    ({"model": "auto:fast"}, 400, "not comparable"),
    ({"model": "auto/nomic-embed-text"}, 400, "not comparable"),
    ({"model": "gpt-4o"}, 400, "not comparable"),
    ({"model": "llama3.2:3b"}, 400, "does not support embeddings"),
    ({"model": "text-embedding-3-small"}, 404, "nomic-embed-text:latest"),
    ({"model": ""}, 400, "model is required"),
    ({"input": [1, 2]}, 400, "check_embedding_ctx_length=False"),
    ({"input": [[1, 2], [3]]}, 400, "check_embedding_ctx_length=False"),
    ({"input": ["a", None]}, 400, "input[1] must be a string"),
    ({"input": texts(20_001)}, 400, "limits.inputs"),
    ({"dimensions": 10**6}, 400, "dimensions"),
    ({"lmedge": {"node": "z"}}, 400, "the nodes are a"),
]


async def test_openai_gets_the_nodes_vectors_as_floats_and_as_base64(rig):
    given = ["first", "zweitens: größer 😀"]
    raw = await rig.sdk.embeddings.with_raw_response.create(
        model="Nomic-Embed-Text", input=given, encoding_format="float"
    )
    reply = CreateEmbeddingResponse.model_validate_json(raw.text, strict=True)
    assert [(item.index, item.embedding) for item in reply.data] == [*enumerate(vectors(given, NOMIC))]
    assert reply.model == reply.lmedge["model"] == raw.headers["x-lmedge-model"] == NOMIC.name
    assert reply.usage.prompt_tokens == reply.usage.total_tokens > 0

    packed = await rig.sdk.embeddings.create(model=NOMIC.name, input=given[0], dimensions=16)
    assert [item.embedding for item in packed.data] == np.float32(vectors(given[:1], NOMIC, 16)).tolist()
    assert [request["truncate"] for request in rig.node.embedding_requests] == [False, False]
    with pytest.raises(openai.BadRequestError, match="have only 768"):
        await rig.sdk.embeddings.create(model=NOMIC.name, input="a", dimensions=769)
    for empty in ("", []):
        with pytest.raises(openai.BadRequestError, match="must not be empty"):
            await rig.sdk.embeddings.create(model=NOMIC.name, input=empty)


async def test_langchain_embeds_documents(rig):
    embedder = OpenAIEmbeddings(
        model=NOMIC.name,
        base_url=f"{rig.url}/v1",
        api_key="any",
        check_embedding_ctx_length=False,
        http_async_client=rig.http,
    )
    assert np.allclose(await embedder.aembed_documents(texts(3)), vectors(texts(3), NOMIC))


async def test_ollama_embeds_loads_and_unloads(stack, node, proxy):
    rig = await proxy(await node(NARROW), aliases={"embedder": NARROW.name})
    sdk = await client(stack, rig)
    assert (await sdk.embed("embedder")).embeddings == []
    assert len(rig.node.runners.resident()) == 1
    reply = await sdk.embed("embedder", ["a", "b"], truncate=True, options={"num_ctx": 512}, keep_alive="1h")
    assert (reply.model, reply.embeddings) == (NARROW.name, vectors("ab"))
    assert min(reply.total_duration, reply.load_duration, reply.prompt_eval_count) > 0
    assert rig.node.embedding_requests[-1] == {
        "model": NARROW.name, "input": ["a", "b"], "truncate": True, "options": {"num_ctx": 512}, "keep_alive": "1h",
    }  # fmt: skip
    assert [(await sdk.embeddings("embedder", "a")).embedding] == vectors("a")
    assert (await sdk.embeddings("embedder", "")).embedding == []
    assert (await sdk.embed("embedder", keep_alive=0)).embeddings == []
    assert rig.node.runners.resident() == []
    with pytest.raises(ollama.ResponseError, match="not comparable"):
        await sdk.embed("auto", keep_alive=0)


async def test_a_refusal_names_its_cause_in_the_dialects_form_and_reaches_no_node(rig):
    for fields, status, words in REFUSALS:
        ours, theirs = await post(rig, path="/v1/embeddings", **fields), await post(rig, **fields)
        assert (ours.status_code, theirs.status_code) == (status, status), words
        assert words in ours.json()["error"]["message"] == theirs.json()["error"]
    assert not rig.node.embedding_requests


async def test_a_key_is_held_to_its_models_and_only_an_admin_pins_a_node(node, proxy):
    keys = [
        {"name": "root", "key": "r", "admin": True},
        {"name": "chat", "key": "c", "models": ["llama3.2:3b"]},
        {"name": "plain", "key": "p"},
    ]
    rig = await proxy(await node(NARROW), await node(NARROW), await node("llama3.2:3b"), keys=keys)

    async def status(key, **fields):
        return (await post(rig, headers={"x-api-key": key}, **fields)).status_code

    assert [await status("wrong"), await status("c"), await status("p", lmedge={"node": "b"})] == [401, 403, 403]
    assert [await status("r", lmedge={"node": name}) for name in "bc"] == [200, 404]
    assert [len(each.embedding_requests) for each in rig.nodes] == [0, 1, 0]


async def test_an_input_over_the_models_limit_is_an_error_unless_the_client_allows_cutting(rig):
    given = ["short", "word " * 1_900]
    error = (await post(rig, given, "/v1/embeddings")).json()["error"]
    assert (error["code"], error["param"]) == ("context_length_exceeded", "input")
    assert "2048 tokens here. Most likely it is input[1]" in error["message"]
    assert (await post(rig, given, truncate=False)).status_code == 400
    assert "cut to 2048 tokens" in (await post(rig, given)).json()["lmedge"]["notes"][0]
    assert len((await post(rig, given, truncate=True)).json()["embeddings"]) == 2
    assert len(rig.node.loads) == 1


async def test_an_input_that_the_node_fails_to_cut_is_shortened_and_no_other_is(rig):
    given = ["word " * 100, "text " * 200]
    refusal = Fault("status", status=400, message="the input length exceeds the context length")
    rig.node.pending_embeddings.extend([refusal, None, refusal])
    assert len((await post(rig, given, truncate=True)).json()["embeddings"]) == 2
    assert [body["input"] for body in rig.node.embedding_requests] == [given, given[:1], given[1:], [given[1][:900]]]


async def test_the_operator_may_allow_cutting_which_the_reply_says_and_a_client_may_forbid(node, proxy):
    rig = await proxy(await node(LONG), routing={"embedding_overflow": "cut", "max_context": 8_192})
    assert "notes" not in (await post(rig, "short", "/v1/embeddings")).json()["lmedge"]
    reply = (await post(rig, "word " * 9_000, "/v1/embeddings")).json()
    assert reply["usage"]["prompt_tokens"] == 8_192
    assert "were cut to 8192 tokens" in reply["lmedge"]["notes"][0]
    assert (await post(rig, "word " * 9_000, truncate=False)).status_code == 400


async def test_the_window_and_batch_size_grow_for_a_long_input_and_then_stay(node, proxy):
    rig = await proxy(await node(LONG))
    long = "word " * 2_500
    for given, fields in ((long, {"truncate": True}), ("short", {}), (long, {})):
        assert (await post(rig, given, **fields)).json()["embeddings"] == vectors([given])
    assert rig.node.embedding_requests[-1]["options"] == {"num_ctx": 4_096, "num_batch": 4_096}
    assert (await post(rig, "word " * 20_000, truncate=False)).status_code == 400
    assert len(rig.node.loads) == 2
    assert (await post(rig, long, truncate=False, options={"num_ctx": 1_024})).status_code == 400


async def test_a_request_leaves_a_trace_with_its_candidates_and_none_of_its_text(node, proxy):
    rig = await proxy(await node(NARROW), (await node(NARROW), {"memory_gb": 0.1}))
    reply = await post(rig, ["a secret", "another"], "/v1/embeddings")
    [trace] = await until(rig.traces)
    assert (trace["id"], trace["source"], trace["outcome"]) == (reply.headers["x-request-id"], "embedding", "ok")
    assert (trace["node"], trace["model"], trace["batch"]) == ("a", NARROW.name, {"inputs": 2})
    chosen, other = trace["placement"]["candidates"]
    assert chosen["cost"]["total_s"] > chosen["cost"]["load_s"] > 0
    assert "GB of memory" in other["rejected"]
    assert "secret" not in str(trace)
    assert (await rig.http.post("/lmedge/v1/feedback", json={"id": trace["id"], "correct": True})).status_code == 200
    [tag] = (await rig.status())["nodes"][0]["tags"]
    assert tag["embedding_tokens_s"] > 0
    assert tag["decode_tokens_s"] is None


@pytest.mark.parametrize("batch_tokens", [0, -1])
async def test_a_batch_size_that_is_not_set_does_not_hold_the_window_down(node, proxy, batch_tokens):
    rig = await proxy(await node(LONG))
    given = ["word " * 3_000]
    reply = await post(rig, given, options={"num_batch": batch_tokens})
    assert reply.json().get("embeddings") == vectors(given, LONG)
