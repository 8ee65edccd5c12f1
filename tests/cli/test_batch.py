"""`lmedge batch`, as its user runs it."""

import asyncio
import csv
import json
import resource
import signal
import sys
from collections import Counter
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

from lmedge_lab.benchmarks.processes import free_port
from lmedge_lab.standin import Answer, Fault, Hold
from tests.queueing import prompts
from tests.rig import running_rig, until, user

TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"
OUTPUT = Path("out.jsonl")


def line(custom_id, url="/v1/chat/completions", **body):
    body = body or {"model": TAG, "messages": user(f"Line {custom_id}")}
    return json.dumps({"custom_id": custom_id, "method": "POST", "url": url, "body": body})


def given(*lines):
    Path("in.jsonl").write_text("\n".join(lines) + "\n")
    return "batch", "in.jsonl", "--output", str(OUTPUT)


def numbered(count):
    return given(*(line(str(number)) for number in range(count)))


def written():
    return [json.loads(each) for each in OUTPUT.read_text().splitlines()]


def ids():
    return sorted(int(each["custom_id"]) for each in written())


def echo(_, text):
    return Answer(f"Re: {text}")


async def test_every_route_runs_in_the_background_and_a_line_that_fails_stops_no_other(lmedge, rig):
    command = given(
        line("chat", model="auto", messages=user("Hi"), stream=True, lmedge={"priority": "interactive"}),
        line("missing", model="absent", messages=user("Hi")),
        line("response", "/v1/responses", model=TAG, input="Hi"),
        line("completion", "/v1/completions", model=TAG, prompt="Hi"),
        line("vectors", "/v1/embeddings", model=EMBEDDER, input=["a", "b"]),
    )
    status, output = await lmedge.run(*command, "--url", rig.url)
    results = {each["custom_id"]: each for each in written()}
    assert {
        name: (each["response"]["status_code"], each["response"]["body"].get("object"))
        for name, each in results.items()
    } == {
        "chat": (200, "chat.completion"),
        "missing": (404, None),
        "response": (200, "response"),
        "completion": (200, "text_completion"),
        "vectors": (200, "list"),
    }
    assert (results["chat"]["error"], results["missing"]["error"]["code"]) == (None, "model_not_found")
    assert (status, "Line 2: The model 'absent' was not found" in output, "4 of 5 lines" in output) == (1, True, True)
    assert [EMBEDDER, "a", "1"] in [each.split()[:3] for each in output.splitlines()]
    assert {each["placement"]["priority"] for each in await rig.traces(outcome="ok")} == {"background"}


async def test_all_mistakes_are_reported_by_line_before_any_runs(lmedge, rig):
    command = given(
        line("a"),
        "{not json",
        line("a"),
        line("b", "/v1/images/generations"),
        line("c", model=TAG),
        json.dumps({"url": "/v1/embeddings", "body": {}}),
        line("d").replace("POST", "GET"),
    )
    status, output = await lmedge.run(*command, "--url", rig.url)
    causes = (
        "not valid JSON",
        "'a' is already used on line 1",
        "url must be",
        "messages",
        "custom_id is missing",
        "POST",
    )
    for number, (cause, said) in enumerate(zip(causes, output.splitlines(), strict=False), 2):
        assert (said.startswith(f"in.jsonl, line {number}: "), cause in said) == (True, True)
    assert (status, "6 mistakes" in output, list(Path().glob("out*")), await rig.traces()) == (2, True, [], [])


async def test_rows_come_back_in_order_and_as_text(lmedge, node, proxy):
    rig = await proxy(await node(TAG), await node(TAG))
    for each in rig.nodes:
        each.respond = lambda _, text: Answer("=1+1" if "Zoë" in text else f"Re: {text}")
    rows = [["Zoë", "two\r\nlines; {Name}", "-5"], ["@bo", 'say "hi"', "007"], *([f"n{i}", "x", ""] for i in range(40))]
    with Path("in.csv").open("w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter=";").writerows([["Name", "Review Text", "answer"], *rows])
    template = 'As {"a": 1}: {{review text}} by {name}'
    assert (await lmedge.run("batch", "in.csv", "-o", "out.csv", "--prompt", template, "--url", rig.url))[0] == 0
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        header, first, second, *rest = csv.reader(file, delimiter=";")
    assert header == ["Name", "Review Text", "answer", "lmedge_answer", "tag", "error"]
    assert first == [*rows[0], "'=1+1", TAG, ""]
    assert second == ["'@bo", 'say "hi"', "007", 'Re: As {"a": 1}: say "hi" by @bo', TAG, ""]
    assert [row[0] for row in rest] == [row[0] for row in rows[2:]]
    assert 'As {"a": 1}: two\r\nlines; {Name} by Zoë' in prompts(rig.nodes[0]) + prompts(rig.nodes[1])


async def test_a_schema_gives_objects_and_failed_rows_are_tried_again_alone(lmedge, rig):
    rig.node.respond = lambda _, text: Answer("oops" if text in "bd" else '{"ok": true}')
    given(*(json.dumps({"ID": number, "prompt": text}) for number, text in enumerate("abcde")))
    Path("schema.json").write_text(
        '{"name": "x", "schema": {"type": "object", "properties": {"ok": {"type": "boolean"}}}}'
    )
    command = "batch", "in.jsonl", "-o", str(OUTPUT), "--model", TAG, "--schema", "schema.json", "--url", rig.url
    for _ in range(2):
        assert (await lmedge.run(*command))[0] == 1
    assert [row["error"] for row in written()] == [None, "The answer is not valid JSON."] * 2 + [None]
    assert (len(rig.node.requests), "ok" in rig.sent["format"]["properties"]) == (5, True)

    rig.node.respond = lambda *_: Answer('{"ok": false}')
    status, output = await lmedge.run(*command, "--retry-failed", "--json")
    assert (status, json.loads(output)["ran"], sorted(prompts(rig.node)[5:])) == (0, 2, ["b", "d"])
    assert written() == [
        {"ID": number, "prompt": text, "answer": {"ok": text not in "bd"}, "tag": TAG, "error": None}
        for number, text in enumerate("abcde")
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--prompt", "Sum up {txt}"), "has no column {txt}, but has {text}"),
        ((), "has no column {prompt}. Name one with --prompt"),
        (("--prompt", "Sum up"), "names no column"),
        (("--prompt", "{text}", "--schema", "{oops"), "--schema is not valid JSON"),
        (("--prompt", "{text}", "--model", "absent"), "The model 'absent' was not found"),
    ],
)
async def test_a_mistake_in_the_command_is_named_and_can_be_mended(lmedge, rig, flags, cause):
    Path("in.csv").write_text("id,text\n1,Hello\n")
    command = "batch", "in.csv", "-o", "out.csv", "--url", rig.url
    status, output = await lmedge.run(*command, *flags)
    assert (status > 0, cause in output) == (True, True)
    assert (await lmedge.run(*command, "--prompt", "{text}"))[0] == 0


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
async def test_it_goes_on_where_it_was_stopped(lmedge, rig, ending):
    command = *numbered(30), "--url", rig.url
    rig.node.script(*[Answer("Yes")] * 10, hold := Hold())
    running = await lmedge.spawn(*command)
    await hold.reached.wait()
    await until(lambda: OUTPUT.read_bytes().count(b"\n") == 10)
    assert "Another `lmedge batch` is using" in (await lmedge.run(*command))[1]
    running.send_signal(ending)
    assert await running.wait() == (130 if ending == signal.SIGINT else -ending)
    await rig.until_status(running=0, waiting=0)
    answered = {f"Line {number}" for number in ids()}
    assert (await lmedge.run(*command))[0] == 0
    assert ids() == list(range(30))
    assert {count for text, count in Counter(prompts(rig.node)).items() if text in answered} == {1}


async def test_it_waits_for_a_server_that_is_away_restarts_or_says_429(lmedge, node, tmp_path):
    port = free_port()
    ollama, keys = await node(TAG), [{"name": "ann", "key": "any", "concurrency": 3}]
    settings = {"port": port, "keys": keys, "timeouts": {"drain_s": 0}}
    running = await lmedge.spawn(*numbered(20), "--port", str(port), "--key", "any")
    while b"Waiting, and trying again: No LMEdge answers" not in await running.stdout.readline():
        assert running.returncode is None
    ollama.script(*[Answer("Yes")] * 5, hold := Hold())
    server = await lmedge.spawn("serve", "--node", ollama.url, "--port", str(port))
    await hold.reached.wait()
    server.kill()
    await server.wait()
    async with running_rig(tmp_path, [ollama], settings):
        assert await running.wait() == 0
    assert ids() == list(range(20))


async def test_a_line_that_breaks_its_node_is_given_up_after_a_few_tries(lmedge, node, proxy):
    rig = await proxy(await node(TAG))
    rig.node.respond = lambda _, text: Fault("silent_end", after_lines=1) if text == "Line 1" else None
    assert (await lmedge.run(*numbered(3), "--url", rig.url))[0] == 1
    assert {each["custom_id"]: each["response"]["status_code"] for each in written()} == {"0": 200, "1": 502, "2": 200}


async def test_it_goes_on_after_a_full_disk(lmedge, rig):
    rig.node.respond = lambda *_: Answer("word " * 1_000)
    command = *numbered(60), "--url", rig.url

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    limited = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "lmedge", *command, stdout=PIPE, stderr=STDOUT, preexec_fn=limit_files
    )
    output = (await limited.communicate())[0].decode()
    assert (limited.returncode, "cannot be written" in output, "Traceback" in output) == (1, True, False)
    assert (await lmedge.run(*command))[0] == 0
    assert ids() == list(range(60))


async def test_a_changed_input_is_noticed_and_no_other_file_is_overwritten(lmedge, rig):
    command = *numbered(3), "--url", rig.url
    OUTPUT.write_text("My notes")
    for flags in ((), ("--restart",)):
        assert "is left alone" in (await lmedge.run(*command, *flags))[1]
    assert (OUTPUT.read_text(), list(Path().glob("*.progress"))) == ("My notes", [])
    assert "not the input" in (await lmedge.run("batch", "in.jsonl", "-o", "./in.jsonl"))[1]

    OUTPUT.unlink()
    await lmedge.run(*command)
    before = OUTPUT.read_bytes()
    assert "The options differ" in (await lmedge.run(*command, "--model", "auto"))[1]
    given(line("0"), "{")
    assert "in.jsonl has changed" in (await lmedge.run(*command))[1]
    assert (await lmedge.run(*command, "--restart"))[0] == 2
    assert OUTPUT.read_bytes() == before
    numbered(2)
    assert (await lmedge.run(*command, "--restart"))[0] == 0
    assert ids() == [0, 1]
