"""Requests in the shapes that Open WebUI 0.12.4 sent from a browser chat, with short texts in place of its own."""

import asyncio

import pytest

from lmedge_lab.standin import Answer, Fault
from lmedge_proxy.lifecycle import background_tasks
from tests.dialects.ollama_client import lines
from tests.proxy.test_conversations import SLOW_READER
from tests.queueing import occupied, prompts, queued
from tests.rig import PIXEL, user

TAG, SEEING = "llama3.2:3b", "gemma3:4b"
OPENAI, OLLAMA = "/v1/chat/completions", "/api/chat"
BOTH = pytest.mark.parametrize("path", [OPENAI, OLLAMA])
ATTACHED = """
    get_current_timestamp calculate_timestamp ask_user list_knowledge_bases search_knowledge_bases query_knowledge_bases
    grep_knowledge_files search_knowledge_files query_knowledge_files view_knowledge_file search_chats view_chat
    search_memories list_memory_paths read_memory_path list_memories update_memory add_memory replace_memory_content
    delete_memory search_notes view_note write_note replace_note_content create_skill create_tasks update_task
    create_automation update_automation list_automations toggle_automation delete_automation search_calendar_events
    create_calendar_event update_calendar_event delete_calendar_event search_tools call_tool
"""
PROPERTIES = {
    "days": {"default": 0, "description": "How many", "type": "integer"},
    "rows": {"items": {"additionalProperties": True, "type": "object"}, "type": "array"},
}
PARAMETERS = {"properties": PROPERTIES, "type": "object"}
TOOLS = [
    {"type": "function", "function": {"name": name, "description": "Does it.", "parameters": PARAMETERS}}
    for name in ATTACHED.split()
]
OPTIONS = {"temperature": 0.4, "seed": 7, "stop": ["END"], "top_k": 40, "use_mmap": True, "mirostat": 0, "num_keep": 24}


def headers(person="ann", chat="chat-1", task=""):
    return {
        "authorization": "Bearer any",
        "x-openwebui-auth-type": "jwt",
        "x-openwebui-user-name": "User",
        "x-openwebui-user-id": person,
        "x-openwebui-user-email": "admin@localhost",
        "x-openwebui-user-role": "admin",
        "x-openwebui-chat-id": chat,
        "x-lmedge-task": task,
    }


def send(rig, path, messages, given=None, **fields):
    model = "auto" if path == OPENAI else "auto:latest"
    return rig.post(path, given or headers(), **{"model": model, "messages": messages, "stream": True} | fields)


def ask_title(rig, path):
    limit = {"max_tokens": 1000} if path == OPENAI else {"options": {"num_predict": 1000}}
    return send(rig, path, user("Name this chat."), headers(task="title_generation"), stream=False, **limit)


@BOTH
async def test_a_chat_with_a_picture_and_settings_reaches_a_model_without_tools(rig, path):
    system = {"role": "system", "content": "Be brief."}
    if path == OPENAI:
        image = {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{PIXEL}"}}
        [asked] = user([{"type": "text", "text": "A file."}, {"type": "text", "text": "What is it?"}, image])
        fields = OPTIONS | {"max_tokens": 128, "num_ctx": 16384, "keep_alive": "-1"}
    else:
        asked = {"role": "user", "content": "A file.\nWhat is it?", "images": [PIXEL]}
        fields = {"options": OPTIONS | {"num_predict": 128, "num_ctx": 16384}, "keep_alive": -1}
    await send(rig, path, [system, asked], tools=TOOLS, think=False, **fields)
    assert rig.sent == {
        "model": SEEING,
        "messages": [system, {"role": "user", "content": "A file.\nWhat is it?", "images": [PIXEL]}],
        "options": OPTIONS | {"num_predict": 128, "num_ctx": 16384},
        "keep_alive": -1,
        "think": False,
        "stream": True,
        "truncate": False,
    }


@BOTH
async def test_a_built_in_tools_result_goes_back_with_its_name(rig, path):
    function = {"name": "get_current_timestamp", "arguments": "{}" if path == OPENAI else {}}
    call = {"id": "call_1", "function": function} | ({"type": "function"} if path == OPENAI else {"index": 0})
    result = {"role": "tool", "tool_call_id": "call_1", "content": '{"now":1}'}
    await send(
        rig, path, [*user("When?"), {"role": "assistant", "content": "", "tool_calls": [call]}, result], tools=TOOLS
    )
    assert rig.sent["messages"][-1] == result | {"tool_name": "get_current_timestamp"}
    assert len(rig.sent["tools"]) == len(TOOLS)


@BOTH
@pytest.mark.usefixtures("steady_clock")
async def test_a_title_is_background_work_and_its_chat_loads_the_model(node, proxy, path, monkeypatch):
    monkeypatch.setattr(background_tasks, "_HEAD_START_S", 1.0)
    rig = await proxy(await node(TAG))
    title = asyncio.ensure_future(ask_title(rig, path))
    await rig.status()
    await asyncio.gather(title, send(rig, path, user("The tide comes in. " * 1_000), tools=TOOLS))
    assert len(rig.node.loads) == 1
    assert (rig.sent["options"]["num_predict"], rig.sent["think"]) == (512, False)
    assert {trace["placement"]["priority"] for trace in await rig.traces()} == {"background", "interactive"}


@pytest.mark.parametrize("options", [None, {"include_usage": True}])
async def test_one_chunk_has_the_tag_the_node_and_the_counts(rig, options):
    """Open WebUI merges a chunk's `timings` into its `usage`, and adds up the chunks."""
    rig.node.script(Answer("At six."))
    *chunks, _ = await rig.events(model="gemma2:2b", tools=TOOLS, stream_options=options)
    [info] = [chunk.get("usage", {}) | chunk["timings"] for chunk in chunks if {"usage", "timings"} & chunk.keys()]
    [seen] = [trace["observations"] for trace in await rig.traces()]
    assert (info["model"], info["node"], "tools were dropped" in info["notes"][0]) == ("gemma2:2b", "a", True)
    assert (info["prompt_n"], info["predicted_n"]) == (seen["prompt_tokens"], seen["response_tokens"])


async def test_an_error_line_has_a_message_since_open_webui_reads_nothing_else(rig):
    rig.node.script(Fault("error_line", after_lines=2))
    last = lines(await send(rig, OLLAMA, user("Hello")))[-1]
    assert last["message"]["content"].endswith(f"broke off.** {last['error']}")


@BOTH
async def test_users_behind_one_key_take_turns(node, proxy, path):
    rig = await proxy(await node(TAG))
    async with occupied(rig, extra_headers=headers("ann")):
        people = ["ann", "ann", "ann", "bob"]
        waiting = await queued(rig, *(send(rig, path, user(person), headers(person)) for person in people))
    await asyncio.gather(*waiting)
    assert prompts(rig.node) == ["first", "bob", "ann", "ann", "ann"]


@BOTH
async def test_a_chat_keeps_its_node_by_its_id_when_its_earlier_turns_are_rewritten(node, proxy, path):
    rig = await proxy(*[await node(TAG, device=SLOW_READER, time_scale=0.01) for _ in range(2)])
    notes = "The tide comes in and goes out. " * 200
    limit = {"options": {"num_predict": 1}}
    for name in "ab":
        await send(rig, path, user(f"{name}: {notes}"), headers(chat=name), lmedge={"node": name}, **limit)
    for turn, name in enumerate("baab"):
        talk = [*user(f"{turn}: {notes}"), {"role": "assistant", "content": "Yes."}, *user("Go on")]
        assert (await send(rig, path, talk, headers(chat=name), **limit)).headers["x-lmedge-node"] == name
