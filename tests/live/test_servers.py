"""The servers and models that the other live tests rely on."""

import httpx
import ollama
import pytest

from tests.live.models import CHAT, EMBEDDING, THINKING, TOOLS


def test_each_tag_has_its_capabilities_and_one_thread(ollama_url):
    with ollama.Client(ollama_url) as client:
        shown = {tag: client.show(tag) for tag in (CHAT, TOOLS, THINKING, EMBEDDING)}
    assert {tag: set(about.capabilities) for tag, about in shown.items()} == {
        CHAT: {"completion"},
        TOOLS: {"completion", "tools"},
        THINKING: {"completion", "thinking"},
        EMBEDDING: {"embedding"},
    }
    assert all("num_thread 1" in " ".join(about.parameters.split()) for about in shown.values())


def test_a_private_server_is_changed_and_restarted_without_harm_to_the_shared_one(ollama_url, private_ollama):
    server = private_ollama()
    url = server.url
    server.run("rm", EMBEDDING)
    server.stop()
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)
    server.start()
    with ollama.Client(url) as private, ollama.Client(ollama_url) as shared:
        assert {tag.model for tag in private.list().models} == {CHAT, TOOLS, THINKING}
        assert len(shared.embed(EMBEDDING, "Hello").embeddings[0]) == 384
