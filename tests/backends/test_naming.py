"""The names that clients see for the models of servers other than Ollama."""

import pytest
from msgspec.structs import replace

from lmedge_config.schema import ModelSettings, NodeSettings, Routing, Settings
from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.backends.openai.models import Model, describe
from lmedge_router.state.changes import Effects, TagGone, TagsListed
from lmedge_router.state.cluster import Cluster

GGUF = "Qwen3-8B-Q4_K_M.gguf"


def ollama(*names, **more):
    return TagsListed([replace(tag_from_name(name), digest=name, **more) for name in names])


def served(*models, **given):
    models = (Model(each) if isinstance(each, str) else each for each in models)
    described = [describe(model, ModelSettings(**given), "http://x", None) for model in models]
    return TagsListed([tag for tag, _ in described], {tag.key: traits for tag, traits in described})


def cluster_of(*listings, **routing):
    nodes = tuple(NodeSettings("http://x", name) for name in "abc"[: len(listings)])
    cluster = Cluster(Settings(nodes, routing=Routing(**routing)))
    for node, listing in zip(cluster.nodes.values(), listings, strict=True):
        cluster.apply(node, listing, 0)
    return cluster


def names(cluster):
    return [[tag.name for tag in node.tags.values()] for node in cluster.nodes.values()]


@pytest.mark.parametrize(
    ("model", "tag"),
    [
        (GGUF, "qwen3:8b"),
        (Model("fast", file=f"/srv/{GGUF}"), "qwen3:8b"),
        (Model("fast", file=f"/srv/models--unsloth--Qwen3-8B-GGUF/snapshots/0a1b/{GGUF}"), "qwen3:8b"),
        (f"C:\\models\\{GGUF}", "qwen3:8b-q4_K_M"),
        ("unsloth/Qwen3-8B-GGUF:Q4_K_M", "qwen3:8b"),
        ("Qwen_Qwen3-30B-A3B-Q8_0-00001-of-00002.gguf", "qwen3:30b-a3b-q8_0"),
        ("Meta-Llama-3.1-8B-Instruct-Q4_K_M.gguf", "llama3.1:8b"),
        ("Llama-3.2-3B-Instruct-f16.gguf", "llama3.2:3b-instruct-fp16"),
        ("google_gemma-3-4b-it-Q4_K_M.gguf", "gemma3:4b"),
        ("Qwen2.5-Coder-7B-Instruct-Q4_K_M.gguf", "qwen2.5-coder:7b"),
        ("phi-4-Q4_K_M.gguf", "phi4:14b"),
        ("DeepSeek-R1-Distill-Qwen-14B-Q4_K_M.gguf", "deepseek-r1:14b"),
        ("Mistral-7B-Instruct-v0.3-Q4_K_M.gguf", "mistral:7b"),
        (GGUF, "hf.co/unsloth/Qwen3-8B-GGUF:Q4_K_M"),
    ],
)
def test_the_same_weights_take_ollamas_name_whichever_node_is_listed_first(model, tag):
    for cluster in (cluster_of(served(model), ollama(tag)), cluster_of(ollama(tag), served(model))):
        assert names(cluster) == [[tag], [tag]]
        assert len({each.digest for node in cluster.nodes.values() for each in node.tags.values()}) == 1


@pytest.mark.parametrize(
    ("model", "tag"),
    [
        ("Qwen3-8B-Q8_0.gguf", "qwen3:8b"),
        ("Qwen3-8B-UD-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen/Qwen3-8B", "qwen3:8b"),
        ("Qwen/Qwen3-8B", "qwen3:8b-fp16"),
        ("Qwen3-4B-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen3-8B-Base-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen3-8B-abliterated-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen3-4B-Instruct-2507-Q4_K_M.gguf", "qwen3:4b"),
        ("Qwen3-VL-8B-Thinking-Q4_K_M.gguf", "qwen3-vl:8b-instruct"),
        ("DeepSeek-R1-0528-Qwen3-8B-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen2.5-7B-Q4_K_M.gguf", "qwen2.5:7b"),
        ("Qwen2.5-7B-Instruct-1M-Q4_K_M.gguf", "qwen2.5:7b"),
        ("Qwen2.5-Coder-7B-Instruct-Q4_K_M.gguf", "qwen2.5:7b"),
        ("Meta-Llama-3-8B-Instruct-Q4_K_M.gguf", "llama3.1:8b"),
        ("Mistral-7B-Instruct-v0.2-Q4_K_M.gguf", "mistral:7b"),
        ("llama3.2-instruct-q4_k_m", "llama3.2:3b"),
        (GGUF, "my-qwen3-pirate:8b"),
        (GGUF, "someone/qwen3:8b"),
        (GGUF, "qwen3-chat:8b"),
        ("Qwen3-30B-A6B-Q4_K_M.gguf", "qwen3:30b"),
        ("Qwen3-8B-Distill-Q4_K_M.gguf", "qwen3:8b"),
        ("Qwen3-8B-中文-Q4_K_M.gguf", "qwen3:8b"),
        ("gemma-7b-it-Q4_K_M.gguf", "gemma:7b"),
        ("nomic-embed-text-v1.5.f16.gguf", "nomic-embed-text:v1.5"),
    ],
)
def test_any_doubt_keeps_them_apart(model, tag):
    cluster = cluster_of(served(model), ollama(tag))
    assert names(cluster) == [[model], [tag]]
    assert cluster.names.resolve(tag).tags == (tag,)


def test_a_repository_is_rated_from_the_catalogue_and_is_one_of_its_models_variants():
    cluster = cluster_of(served("Qwen/Qwen3-8B", "Qwen/Qwen3-30B-A3B-FP8"), ollama("qwen3:8b"))
    assert cluster.names.resolve("auto/qwen3:8b").tags == ("qwen/qwen3-8b:latest", "qwen3:8b")
    rater, mixture = Rater(shipped_catalogue()), cluster.tags["qwen/qwen3-30b-a3b-fp8:latest"]
    assert (rater.recognise(mixture).name, rater.rate(mixture, True).basis) == ("qwen3:30b", "published")
    assert (mixture.active_share < 0.2, round(mixture.file_bytes / 1e9), "thinking" in mixture.capabilities) == (
        True,
        32,
        True,
    )


def test_without_ollama_the_first_name_is_kept_and_every_spelling_leads_to_it():
    cluster = cluster_of(served(GGUF), served(Model("qwen/qwen3-8b", quantization="Q4_K_M")))
    assert names(cluster) == [[GGUF], [GGUF]]
    spellings = "qwen/qwen3-8b", "qwen3:8b", "qwen3:8b-q4_K_M", GGUF.upper()
    assert {cluster.names.resolve(name).tags for name in spellings} == {("qwen3-8b-q4_k_m.gguf:latest",)}
    assert cluster.names.resolve("qwen3:8b-q8_0") is None


def test_one_name_for_other_weights_gets_a_suffix():
    liar = Model("qwen3:8b", file="Qwen3-8B-Q8_0.gguf")
    studio, vllm = served(Model("qwen/qwen3-8b", quantization="4bit")), served("Qwen/Qwen3-8B", "auto")
    assert names(cluster_of(served(liar), ollama("qwen3:8b"))) == [["qwen3:8b@Q8_0"], ["qwen3:8b"]]
    assert names(cluster_of(studio, vllm)) == [["qwen/qwen3-8b"], ["Qwen/Qwen3-8B@b", "auto@b"]]


def test_a_setting_joins_them_and_a_file_in_ollamas_store_needs_none():
    assert names(cluster_of(served("big", same_as="qwen3:8b"), ollama("qwen3:8b"))) == [["qwen3:8b"]] * 2
    alone = cluster_of(served("big", same_as="qwen3:8b"))
    assert (alone.names.general, alone.names.resolve("big").tags) == (("qwen3:8b",), ("qwen3:8b",))
    stored = ollama("qwen3:8b", weights="a3de86cd1c13+8.2B+Q4_K_M")
    assert names(cluster_of(served("sha256-a3de86cd1c13" + "0" * 52), stored)) == [["qwen3:8b"]] * 2


def test_it_answers_under_each_of_ollamas_names_with_one_runner_and_follows_their_changes():
    cluster = cluster_of(served(GGUF), ollama("qwen3:8b", "qwen3:latest"))
    a, b = cluster.nodes.values()
    assert (names(cluster)[0], {tag.weights for tag in a.tags.values()}) == (["qwen3:8b", "qwen3:latest"], {GGUF})
    assert Effects.REQUEUE in cluster.apply(b, ollama("gemma3:4b"), 0)
    assert names(cluster)[0] == [GGUF]
    cluster.apply(b, ollama("qwen3:8b"), 0)
    cluster.apply(a, TagGone(a.tags["qwen3:8b"]), 0)
    assert names(cluster) == [[], ["qwen3:8b"]]


def test_like_describes_an_unknown_model_too():
    assert cluster_of(served("house")).names.general == ()
    assert cluster_of(served("house"), like={"house": "qwen3:8b"}).names.general == ("house:latest",)


@pytest.mark.parametrize(
    "model",
    [
        Model("qwen3:8b", file="model.gguf", parameters=135e6),
        Model("qwen3:8b", file="meta-llama/Llama-3.1-8B-Instruct"),
        Model("qwen3:8b", file="Qwen3-8B-abliterated-Q4_K_M.gguf"),
        Model("qwen3:8b", file=f"Qwen3-8B-abliterated-GGUF/{GGUF}"),
    ],
)
def test_an_alias_is_not_believed_against_the_file(model):
    [[name], _] = names(cluster_of(served(model), ollama("qwen3:8b")))
    assert name.startswith("qwen3:8b@")


def test_two_servers_share_an_id_only_while_nothing_tells_their_models_apart():
    qwen, llama = (Model("default", file=file) for file in (GGUF, "Llama-3.1-8B-Instruct-Q4_K_M.gguf"))
    cluster = cluster_of(served("default"), served(qwen), served(llama))
    assert names(cluster) == [["default"], ["default"], ["default@Q4_K_M"]]
    assert cluster.names.resolve("llama3.1:8b").tags == ("default@q4_k_m:latest",)


def test_a_chat_model_that_also_embeds_does_so_on_one_server_only():
    cluster = cluster_of(*[served(Model(GGUF, embeds=True))] * 2)
    assert [["embedding" in tag.capabilities for tag in node.tags.values()] for node in cluster.nodes.values()] == [
        [True],
        [False],
    ]
