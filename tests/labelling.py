"""Labels that leave no doubt: on the same 72 questions, the 3B has 62 right and the 8B has 25."""

import asyncio
import csv
import sys
from pathlib import Path

from tests.rig import until, user

SMALL, LARGE = TAGS = ("llama3.2:3b", "llama3.1:8b")
QUESTIONS = [f"Solve for x: {i + 2}x + {3 * i} = {7 * i + 5}. Show that no other solution exists." for i in range(72)]
GRADED = [
    (question, tag, i * 29 % 72 < right)
    for i, question in enumerate(QUESTIONS)
    for tag, right in ((SMALL, 62), (LARGE, 25))
]


def write_labels(name, rows=GRADED):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("prompt", "model", "correct"), *rows])


async def answered(rig):
    """Each answer's id, with the label that it deserves."""
    return [((await rig.chat(question, tag, max_tokens=2)).id, correct) for question, tag, correct in GRADED]


async def give(rig, labels, **fields):
    for id_, correct in labels:
        reply = await rig.http.post("/lmedge/v1/feedback", json={"id": id_, "correct": correct, **fields})
        assert reply.status_code == 200


async def accuracies(http):
    """Of each tag, on one of the questions."""
    replies = [await http.post("/lmedge/v1/explain", json={"model": t, "messages": user(QUESTIONS[0])}) for t in TAGS]
    return [reply.json()["candidates"][0]["predictions"]["accuracy"] for reply in replies]


async def until_accuracies(http, check):
    async def holds():
        return check(await accuracies(http))

    await until(holds)


def small_leads(both):
    return both[0] > both[1]


async def forget(data_dir):
    """Runs `lmedge forget --all` as a user does, in a process of its own."""
    command = (sys.executable, "-m", "lmedge", "forget", "--all", "--yes", "--data-dir", data_dir)
    assert await (await asyncio.create_subprocess_exec(*command)).wait() == 0
