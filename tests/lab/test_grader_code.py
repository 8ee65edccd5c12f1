import asyncio
import fcntl
import textwrap

import pytest

from lmedge_lab.graders.code import grade_code
from lmedge_lab.graders.grading import Graders
from lmedge_lab.graders.key import AnswerKey
from tests.rig import until

STUB = 'import math\n\n\ndef side(area: int) -> int:\n    """The side of a square."""\n'
TESTS = "def check(candidate):\n    assert candidate(49) == 7\n    assert candidate(0) == 0\n"
KEY = AnswerKey("code", (TESTS,), stub=STUB, entry_point="side")
RIGHT = "def side(area):\n    return math.isqrt(area)\n"


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        (f"Here:\n```python\n{RIGHT}```\nUse it so:\n```python\nprint(side(int(input())))\n```", True),
        (f"Sure, here it is.\n\n{RIGHT}\nThat's all it takes!", True),
        ("    return math.isqrt(area)", True),
        ("    import operator\n    return operator.index(math.isqrt(area))", True),
        ("    if area < 0:\n        raise ValueError\n    return math.isqrt(area)", True),
        ("```\nroot = math.isqrt(area)\nreturn root\n```", True),
        (f"```py\n{RIGHT}assert side(4) == 3\nif __name__ == '__main__':\n    input()\n```", True),
        (f"<think>```python\n{RIGHT}```</think>```python\ndef side(area):\n    return 7\n```", False),
        ("def side(area:\n", False),
        ("I cannot do that.", False),
        (f"import sys\n{RIGHT}sys.exit(0)", False),
        ("import os\ndef side(area):\n    os._exit(0)", False),
        (f"{RIGHT}room = bytes(2 * 2**30)", False),
        (f"{RIGHT}with open('large', 'wb') as file:\n    file.write(bytes(2**21))", False),
    ],
)
async def test_only_code_that_passes_its_tests_is_right(reply, right):
    assert await Graders(allow_code=True).grade(reply, KEY) is right


async def test_code_does_not_run_unless_allowed(tmp_path):
    with pytest.raises(ValueError, match="not enabled"):
        await Graders().grade(f"{RIGHT}open({str(tmp_path / 'ran')!r}, 'w')", KEY)
    assert not (tmp_path / "ran").exists()


async def test_code_has_a_scratch_folder_and_none_of_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("SOME_SETTING", "1")
    tests = "assert not {'SOME_SETTING', 'PATH', 'HOME'} & set(os.environ)\nassert os.listdir() == ['note']"
    assert await grade_code("import os\nopen('note', 'w').close()", AnswerKey("code", (tests,)))
    assert not (tmp_path / "note").exists()


async def test_an_endless_loop_is_wrong():
    assert not await grade_code("def side(area):\n    while True: pass", KEY, time_limit_s=0.3)


@pytest.mark.parametrize("cancelled", [False, True])
async def test_the_processes_that_code_starts_are_ended(tmp_path, cancelled):
    lock, started = tmp_path / "lock", tmp_path / "started"
    forking = textwrap.dedent(f"""
        import fcntl, os, time
        held = open({str(lock)!r}, "w")
        fcntl.flock(held, fcntl.LOCK_EX)
        if os.fork() == 0:
            time.sleep(60)
            os._exit(0)
        open({str(started)!r}, "w").close()
        time.sleep({60 * cancelled})
    """)
    grading = asyncio.create_task(grade_code(RIGHT + forking, KEY))
    await until(started.exists)
    if cancelled:
        grading.cancel()
    await asyncio.wait([grading])
    assert cancelled or grading.result()

    def is_free():
        with lock.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
        return True

    await until(is_free)
