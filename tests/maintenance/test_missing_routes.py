"""A route that LMEdge lacks is told apart from a wrong base URL."""

import pytest


@pytest.mark.parametrize(
    "path",
    [
        "/v1/files",
        "/v1/batches/b1",
        "/v1/rerank",
        "/v1/audio/speech",
        "/v1/messages/batches",
        "/v1/threads/t/messages",
        "/rerank",
    ],
)
async def test_a_route_that_is_lacking_says_so(rig, path):
    reply = await rig.http.post(path, json={})
    assert (reply.status_code, f"LMEdge does not support POST '{path}'" in reply.text) == (404, True)
    assert "base URL" not in reply.text


@pytest.mark.parametrize("path", ["/v1/v1/messages", "/v1/api/chat", "/api/v1/chat/completions", "/openai/models"])
async def test_a_wrong_base_url_says_so(rig, path):
    reply = await rig.http.post(path, json={})
    assert (reply.status_code, "base URL" in reply.text) == (404, True)
