import asyncio
import json
import re
from collections import Counter
from pathlib import Path

import pytest

from lmedge_lab.profiler import auto_profiler
from lmedge_lab.profiler.generated.topics import make_question
from lmedge_lab.profiler.progress import Graded, Picked, open_progress, read_grades
from lmedge_lab.profiler.run import Patience, Run
from lmedge_lab.standin import Answer, Fault, Hold
from tests.dialects.embedding import post
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")

ON = {"auto_profile": True, "idle_s": 0.05}
OLD, NEW = "gemma2:2b", "llama3.2:3b"
DATA = Path("data")


@pytest.fixture(autouse=True)
def _short_quiz(monkeypatch):
    monkeypatch.setattr(auto_profiler, "USUAL_QUESTIONS", 6)


@pytest.fixture
def pupil(node):
    async def start(*tags):
        standin = await node(*tags)
        standin.respond = lambda *_: Answer("No idea")
        return standin

    return start


def prompts(standin, tag):
    return [body["messages"][0]["content"] for body in standin.requests if body["model"] == tag]


async def until_graded(count):
    await until(lambda: len(read_grades(DATA)) >= count)


async def test_a_new_tag_gets_the_earlier_questions_with_no_admin_key_and_a_profiled_one_none(pupil, proxy):
    standin = await pupil(OLD, NEW)
    picks = [Picked(7, turn, topic, 3) for turn, topic in enumerate(("race", "errand"))]
    race, errand = (make_question(7, pick.turn, pick.topic, 3) for pick in picks)
    call = Answer(tool_calls=[(errand.key.name, json.loads(errand.key.arguments))])
    standin.respond = lambda _, prompt: call if prompt == errand.prompt else Answer("No idea")
    digests = {tag["name"]: tag["digest"] for tag in (await (await proxy(standin)).status())["nodes"][0]["tags"]}
    with open_progress(DATA) as progress:
        for entry in (*picks, Graded(digests[OLD], race.id, True)):
            progress.add(entry)

    await proxy(standin, learning=ON, keys=[{"name": "app", "key": "a-plain-key", "requests_per_minute": 1}])
    await until_graded(7)
    assert (prompts(standin, OLD), prompts(standin, NEW)[3:5]) == ([], [race.prompt, errand.prompt])
    grades = read_grades(DATA)[1:]
    assert [grade.correct for grade in grades] == [False, True, False, False, False, False]
    (run,) = {grade.run for grade in grades}
    assert re.fullmatch(r"profile-\d{8}-\d{6}", run)


@pytest.mark.parametrize("lane", ["chat", "embedding"])
async def test_a_request_on_any_node_cancels_the_question_and_the_quiz_goes_on_later(pupil, proxy, lane):
    quizzed, other = await pupil(NEW), await pupil(OLD, "nomic-embed-text:latest")
    quizzed.script(*[Answer("No idea")] * 4, hold := Hold())
    rig = await proxy(quizzed, other, learning=ON, routing={"exclude": [OLD]})
    await hold.reached.wait()
    assert (await (rig.post(model=OLD) if lane == "chat" else post(rig))).status_code == 200
    await until(lambda: quizzed.cancelled == 1)
    await until_graded(6)
    labelled = [trace for trace in await rig.traces() if trace["correct"] is not None]
    assert Counter((trace["model"], trace["source"]) for trace in labelled) == {(NEW, "profile"): 6}
    assert len({grade.run for grade in read_grades(DATA)}) == 1


async def test_nothing_is_asked_while_a_user_is_served(pupil, proxy):
    busy, idle = await pupil(OLD), await pupil()
    rig = await proxy(busy, idle, learning=ON, discovery_s=0.05, routing={"exclude": [OLD]})
    busy.script(hold := Hold())
    chat = asyncio.create_task(rig.chat(model=OLD))
    await hold.reached.wait()
    idle.install(NEW)
    await rig.until_status(lambda status: NEW in str(status))
    await asyncio.sleep(10 * ON["idle_s"])
    assert not idle.requests
    hold.release()
    await chat
    await until_graded(6)


async def test_a_command_can_take_the_progress_file_in_the_middle_of_a_question(pupil, proxy):
    standin = await pupil(NEW)
    standin.script(*[Answer("No idea")] * 4, hold := Hold())
    await proxy(standin, learning=ON)
    await hold.reached.wait()
    with open_progress(DATA):
        hold.release()
        await asyncio.sleep(10 * ON["idle_s"])
        assert (len(read_grades(DATA)), len(standin.requests)) == (1, 5)
    await until_graded(6)


async def test_a_tag_that_keeps_failing_is_given_up(pupil, proxy, monkeypatch, caplog):
    monkeypatch.setattr(auto_profiler, "Run", lambda *parts: Run(*parts, Patience(0.01, 0.01)))
    standin = await pupil(NEW)
    standin.respond = lambda *_: Fault("error_line")
    rig = await proxy(standin, learning=ON | {"idle_s": 0.01})
    await until(lambda: caplog.text.count("could not be finished") == 3)
    traces = len(await rig.traces())
    await asyncio.sleep(0.5)
    assert (len(await rig.traces()), read_grades(DATA)) == (traces, [])
