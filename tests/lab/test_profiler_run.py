import asyncio
import json
from collections import Counter
from dataclasses import replace

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import PI_5, RTX_3060
from lmedge_lab.graders.grading import Graders
from lmedge_lab.profiler.examiner import LONG_THINKING_TOKENS, THINKING_TOKENS, Examiner
from lmedge_lab.profiler.generated.fixed import built_in_questions
from lmedge_lab.profiler.generated.topics import make_question
from lmedge_lab.profiler.http_client import HttpClient
from lmedge_lab.profiler.progress import open_progress
from lmedge_lab.profiler.quiz import FixedQuiz
from lmedge_lab.profiler.run import Patience, Run
from lmedge_lab.profiler.schedule import Schedule
from lmedge_lab.profiler.scope import choose_scope
from lmedge_lab.standin import Answer, Fault, Hold
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")

QUESTIONS = built_in_questions(6)
ANSWERS = {question.prompt: question.key.right[0] for question in QUESTIONS}
SMALL, LARGE = "llama3.2:1b", "llama3.2:3b"


def large_is_right(tag, prompt):
    return Answer(f"Answer: {ANSWERS[prompt] if tag != SMALL else 'no idea'}") if prompt in ANSWERS else None


def asked(standin):
    sent = [(body["model"], body["messages"][0]["content"]) for body in standin.requests]
    return [(tag, prompt) for tag, prompt in sent if prompt in ANSWERS]


async def labels(rig):
    return Counter((trace["model"], trace["correct"]) for trace in await rig.traces() if trace["correct"] is not None)


@pytest.fixture
def pupil(node):
    async def start(*tags, **options):
        standin = await node(*tags, **options)
        standin.respond = large_is_right
        return standin

    return start


@pytest.fixture
def profile(tmp_path):
    async def run(rig, questions=QUESTIONS, budget_s=None, outage_s=20):
        client = HttpClient(rig.http, rig.url, {})
        scope = choose_scope(await client.status())
        with open_progress(tmp_path) as progress:
            examiner = Examiner(client, Graders(), scope, progress, "profile-1")
            schedule = Schedule(scope, FixedQuiz(questions), progress)
            return await Run(examiner, schedule, patience=Patience(0.02, outage_s)).until_done(budget_s)

    return run


async def test_each_tag_answers_once_on_the_fast_node_and_each_node_is_probed(pupil, proxy, profile):
    fast = await pupil(SMALL, LARGE, "nomic-embed-text:latest", device=replace(RTX_3060, slots=2), time_scale=0.01)
    slow = await pupil(SMALL, device=PI_5, time_scale=0.01)
    # The slow node must not be the only one with a measured speed.
    slow.script(hold := Hold())
    rig = await proxy((fast, {"slots": 2}), slow)
    running = asyncio.create_task(profile(rig))
    await until(lambda: len(fast.requests) > 3)
    hold.release()

    assert await running == "finished"
    assert sorted(asked(fast)) == sorted((tag, prompt) for tag in (SMALL, LARGE) for prompt in ANSWERS)
    assert (len(fast.requests), len(slow.requests), asked(slow)) == (18, 3, [])
    assert fast.peak_active == slow.peak_active == 1
    assert await labels(rig) == {(LARGE, True): 6, (SMALL, False): 6}
    for trace in await rig.traces():
        assert (trace["source"], trace["placement"]["priority"]) == ("profile", "background")
        assert {rival["node"] for rival in trace["placement"]["candidates"] if not rival["rejected"]} == {trace["node"]}
    openings = [body["messages"][0]["content"].split()[0] for body in slow.requests]
    assert len(set(openings)) == 3


async def test_a_live_request_waits_for_one_answer_only(pupil, proxy, profile):
    rig = await proxy(await pupil(LARGE))
    rig.node.script(hold := Hold())
    running = asyncio.create_task(profile(rig))
    await hold.reached.wait()
    live = asyncio.create_task(rig.chat("Live"))
    await rig.until_status(waiting=1)
    hold.release()
    await asyncio.gather(live, running)
    assert rig.node.requests[1]["messages"][0]["content"] == "Live"


async def test_the_budget_cancels_what_is_in_flight(pupil, proxy, profile):
    rig = await proxy(await pupil(LARGE))
    rig.node.script(Hold())
    assert await profile(rig, budget_s=0.5) == "budget"
    await rig.until_status(running=0)
    await until(lambda: rig.node.active == 0)
    assert rig.node.cancelled == len(rig.node.requests) <= 1


async def test_resuming_repeats_nothing_until_a_tag_changes(pupil, proxy, profile, tmp_path):
    rig = await proxy(await pupil(SMALL, LARGE), discovery_s=0.05)
    for count in (2, 6, 6):
        assert await profile(rig, QUESTIONS[:count]) == "finished"
    assert len(set(asked(rig.node))) == 12
    assert len(rig.node.requests) == 12 + 6
    assert "Answer" not in (tmp_path / "profile-progress.jsonl").read_text()

    rig.node.install(replace(CATALOG[LARGE], quantization="Q5_0"))
    await rig.until_status(lambda status: "Q5_0" in str(status))
    await profile(rig)
    assert Counter(tag for tag, _ in asked(rig.node)) == {SMALL: 6, LARGE: 12}


async def test_waiting_too_long_is_no_wrong_answer(pupil, proxy, profile):
    rig = await proxy(await pupil(LARGE), routing={"background_stall_s": 0.05})
    rig.node.script(hold := Hold())
    live = asyncio.create_task(rig.chat("Live"))
    await hold.reached.wait()
    running = asyncio.create_task(profile(rig))

    async def refused_often():
        return len(await rig.traces(outcome="error")) > 5

    await until(refused_often)
    hold.release()
    await live
    assert await running == "finished"
    assert await labels(rig) == {(LARGE, True): 6}


async def test_a_failing_question_is_left_unlabelled_and_the_rest_go_on(pupil, proxy, profile):
    rig = await proxy(await pupil(LARGE))
    rig.node.respond = lambda tag, text: (
        Fault("error_line") if text == QUESTIONS[1].prompt else large_is_right(tag, text)
    )
    assert await profile(rig) == "stuck"
    assert await labels(rig) == {(LARGE, True): 5}


@pytest.mark.parametrize("returns", [True, False])
async def test_a_node_that_dies_is_waited_for_and_does_not_stop_the_others(pupil, proxy, profile, returns):
    dying, steady = await pupil(SMALL), await pupil(LARGE)
    dying.script(hold := Hold())
    rig = await proxy(dying, steady, discovery_s=0.05)
    running = asyncio.create_task(profile(rig, outage_s=20 if returns else 0.1))
    await hold.reached.wait()
    await dying.stop()
    if returns:
        await rig.until_status(lambda status: not status["nodes"][0]["healthy"])
        await dying.start()
    assert await running == ("finished" if returns else "stuck")
    assert await labels(rig) == Counter({(LARGE, True): 6, (SMALL, False): 6 * returns})


async def test_cut_off_thinking_gets_more_room_and_is_never_wrong(pupil, proxy, profile):
    rig = await proxy(await pupil("qwen3:4b"))
    words = {QUESTIONS[0].prompt: THINKING_TOKENS + 1, QUESTIONS[1].prompt: LONG_THINKING_TOKENS + 1}
    rig.node.respond = lambda _, text: Answer(f"Answer: {ANSWERS.get(text)}", "hmm " * words.get(text, 0))
    assert await profile(rig, QUESTIONS[:2]) == "finished"
    assert len(asked(rig.node)) == 4
    assert await labels(rig) == {("qwen3:4b", True): 1}


async def test_a_tool_question_sends_real_tools_and_is_graded_by_the_call(pupil, proxy, profile):
    rig = await proxy(await pupil(SMALL, LARGE, "gemma2:2b"))
    errand = make_question(0, 0, "errand", 2)
    call = Answer(tool_calls=[(errand.key.name, json.loads(errand.key.arguments))])
    rig.node.respond = lambda tag, _: call if tag == LARGE else Answer(" ".join(errand.key.right))
    assert await profile(rig, [errand]) == "finished"
    assert await labels(rig) == {(LARGE, True): 1, (SMALL, False): 1}
    assert [tool["function"]["name"] for tool in rig.sent["tools"]] == [tool.name for tool in errand.tools]
    assert rig.sent["options"]["num_predict"] == errand.max_tokens
    assert {trace["features"]["kind"] for trace in await rig.traces() if trace["correct"] is not None} == {"tools"}
