"""Sends one question to any route that generates, so that a test can hold a rule in every dialect."""

from tests.rig import user

CHAT, COMPLETIONS, RESPONSES, MESSAGES = "/v1/chat/completions", "/v1/completions", "/v1/responses", "/v1/messages"
NATIVE_CHAT, GENERATE = "/api/chat", "/api/generate"
QUESTION = "When is high tide?"
PROMPTS = {
    CHAT: {"messages": user(QUESTION)},
    RESPONSES: {"input": QUESTION},
    MESSAGES: {"messages": user(QUESTION), "max_tokens": 50},
    NATIVE_CHAT: {"messages": user(QUESTION)},
    GENERATE: {"prompt": QUESTION},
    COMPLETIONS: {"prompt": QUESTION},
}


async def ask(rig, route, model="llama3.2:3b", headers=None, **fields):
    body = {"model": model, "stream": False, **PROMPTS[route], **fields}
    return await rig.http.post(route, json=body, headers=headers)


def notes(reply):
    """The notes of a reply that must have succeeded, as one text."""
    assert reply.status_code == 200, reply.text
    return " ".join(reply.json()["lmedge"].get("notes", ()))


def said(role, content, **fields):
    return {"role": role, "content": content, **fields}
