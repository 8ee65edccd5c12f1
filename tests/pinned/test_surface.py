"""The names that users' programs depend on: commands, flags, settings, routes, fields, metrics and labels."""

import json

import msgspec
import typer.main
from msgspec import inspect
from prometheus_client.parser import text_string_to_metric_families

from lmedge.main import app
from lmedge_config.issued_keys import KeyShown
from lmedge_config.schema import Settings
from lmedge_lab.standin import Fault
from lmedge_proxy.api.routes.table import ROUTES
from lmedge_proxy.dispatch.dry_run import Explanation
from lmedge_proxy.events import Report
from lmedge_proxy.maintenance.pull_progress import PullProgress
from lmedge_proxy.model_ratings import ModelRatings
from lmedge_proxy.queue import Queue
from lmedge_proxy.registry.trace import Trace
from lmedge_proxy.registry.usage import Usage
from lmedge_proxy.status import Status
from lmedge_router.costing.assessment import Rejection
from lmedge_router.deferrals import REASONS
from lmedge_router.state.candidates import CAPABILITIES
from tests.pinned.literals import pinned
from tests.rig import TIDE, picture, user


def flags(command, name):
    yield name
    for parameter in command.params:
        yield from (f"{name} {option}" for option in (*parameter.opts, *parameter.secondary_opts))
    for word, each in getattr(command, "commands", {}).items():
        yield from flags(each, f"{name} {word}")


def fields(kind, path):
    if isinstance(kind, inspect.StructType | inspect.NamedTupleType):
        for field in kind.fields:
            name = f"{path}.{getattr(field, 'encode_name', field.name)}"
            is_plain = isinstance(field.default, bool | int | float | str) and path.startswith("settings")
            yield f"{name} = {field.default!r}" if is_plain else name
            yield from fields(field.type, name)
    inner = [getattr(kind, name, None) for name in ("item_type", "value_type", "type")]
    for each in filter(None, [*inner, *getattr(kind, "types", ())]):
        yield from fields(each, path)


def test_commands_and_flags():
    found = sorted(flags(typer.main.get_command(app), "lmedge"))
    assert found == pinned("commands.txt", found)


def test_routes():
    found = sorted(f"{path} {method}" for route in ROUTES for path in route.paths for method in route.http_methods)
    assert found == pinned("routes.txt", found)


def test_settings_and_the_fields_of_replies():
    shapes = {
        "settings": Settings,
        "trace": Trace,
        "status": Status,
        "explain": Explanation,
        "queue": Queue,
        "models": ModelRatings,
        "usage": Usage,
        "key": KeyShown,
        "pull": PullProgress,
        "lmedge": Report,
    }
    found = sorted({line for name, shape in shapes.items() for line in fields(inspect.type_info(shape), name)})
    assert found == pinned("fields.txt", found)


async def test_metrics_and_their_labels(rig):
    rig.node.script(Fault("status"))
    for model in ("auto", "llama3.2:3b", "missing"):
        await rig.post(model=model)
    await rig.post("/v1/embeddings", model="nomic-embed-text", input="Hello")
    await rig.http.post("/lmedge/v1/feedback", json={"id": (await rig.chat()).id, "correct": True})
    families = text_string_to_metric_families((await rig.http.get("/metrics")).text)
    found = sorted(
        " ".join([family.name, family.type, *sorted({label for each in family.samples for label in each.labels})])
        for family in families
        if family.name.startswith("lmedge_") and not family.name.startswith("lmedge_process_")
    )
    assert found == pinned("metrics.txt", found)


def test_the_reasons_that_are_labels_and_keys_of_ruled_out():
    assert " ".join(reason.name.lower() for reason in Rejection) == (
        "none not_asked tools vision thinking insert drained node_down memory context failed_to_load failed_here "
        "round_trip benched memory_in_use avoided not_preferred accuracy tiny unloaded deadline"
    )
    assert REASONS == ("slots", "window", "memory", "compute", "bandwidth", "better_candidate", "epoch")
    assert CAPABILITIES == ("tools", "vision", "thinking", "insert")


async def test_a_nodes_error_for_one_client_is_hidden_from_another(node, proxy):
    keys = [{"name": "ann", "key": "ann-0123456789abcdef"}, {"name": "bo", "key": "bo-0123456789abcdef"}]
    rig = await proxy(await node("llama3.2:3b"), await node("llama3.2:3b"), keys=keys, discovery_s=600)
    ann, bo = ({"x-api-key": each["key"]} for each in keys)
    rig.node.script(Fault("status", message="no room for Ann's diary"))
    await rig.post(headers=ann)
    candidates = (await rig.post("/lmedge/v1/explain", bo)).json()["candidates"]
    assert [each["rejected"] for each in candidates] == [None, "benched after a failure"]


async def test_the_bodies_that_ollama_is_sent(rig):
    call = {"id": "c1", "type": "function", "function": {"name": "tide", "arguments": '{"port": "Oslo"}'}}
    result = {"role": "tool", "tool_call_id": "c1", "content": "9:15"}
    history = [*picture(), {"role": "assistant", "tool_calls": [call]}, result, *user("Thanks")]
    for path, given in (
        ("/v1/chat/completions", {}),
        ("/v1/chat/completions", {"temperature": 0.5, "max_tokens": 9, "stop": "x", "logprobs": True}),
        ("/v1/chat/completions", {"tools": [TIDE], "tool_choice": "required"}),
        ("/v1/chat/completions", {"model": "qwen3:4b", "reasoning_effort": "low", "messages": history}),
        ("/v1/chat/completions", {"model": "gemma2:2b", "messages": history, "format": "json"}),
        ("/api/chat", {"options": {"num_ctx": 8192}, "keep_alive": "1h"}),
        ("/api/chat", {"messages": []}),
        ("/api/generate", {"prompt": "Hello", "system": "Be brief.", "keep_alive": 0}),
        ("/v1/embeddings", {"model": "nomic-embed-text", "input": ["a", "b"], "dimensions": 8}),
        ("/api/embed", {"model": "nomic-embed-text", "input": "a", "truncate": True, "options": {"num_ctx": 512}}),
    ):
        assert (await rig.post(path, **given)).status_code == 200
    bodies = (*rig.node.requests, *rig.node.embedding_requests)
    found = [json.dumps(msgspec.to_builtins(body), sort_keys=True) for body in bodies]
    assert found == pinned("ollama_bodies.jsonl", found)
