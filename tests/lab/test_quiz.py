import json

from lmedge_lab.profiler import summary
from lmedge_lab.profiler.generated.fixed import built_in_questions
from lmedge_lab.profiler.progress import FILE_NAME, Graded, Progress, open_progress, read_grades
from lmedge_lab.profiler.quiz import AdaptiveQuiz, FixedQuiz
from lmedge_lab.profiler.schedule import Schedule
from lmedge_lab.profiler.scope import choose_scope
from tests.lab.test_profiler_schedule import status, tag

# As the first release wrote it for `--questions 3`.
VERSION_1 = """\
{"version":1}
{"type":"probe","digest":"x","node":"a","kind":"load","load_s":1.5,"prefill_tokens_s":90.0,"decode_tokens_s":9.0}
{"type":"question","digest":"x","question":"91813c88fc622ceceaa8","correct":true}
{"type":"question","digest":"x","question":"dc40887cbe736597028d","correct":false}
{"type":"question","digest":"x","question":"b0bf77b8654c5e85eb29","correct":null}
"""


def sit(progress, abilities, size=72, stop=None, with_tools="xyz"):
    """Each tag is right up to the level of its ability. Returns the quiz, and the tasks in the order asked."""
    tags = [tag(name, tools=name in with_tools) for name in abilities]
    scope = choose_scope(cluster := status(a=(10, tags)))
    quiz = AdaptiveQuiz(size, 0, scope.tags, progress)
    schedule, asked = Schedule(scope, quiz, progress, unprobed=["a"]), []
    while len(asked) != stop and (task := schedule.take("a", cluster.nodes)):
        level = list(progress.picks.values())[quiz.questions.index(task.work)].level
        progress.add(Graded(task.digest, task.work.id, level <= abilities[task.digest]))
        schedule.finish(task)
        asked.append(task)
    assert stop or not schedule.left
    return quiz, asked


def last_levels(abilities):
    sit(progress := Progress(), abilities)
    return {pick.level for pick in list(progress.picks.values())[-17:]}


def test_levels_move_to_where_the_tags_differ():
    assert last_levels({"x": 3, "y": 4}) == {4}
    assert last_levels({"x": 2, "y": 3}) == {3}
    assert last_levels({"x": 0, "y": 1}) == {1}
    assert (last_levels({"x": 0, "y": 0}), last_levels({"x": 4, "y": 4})) == ({1}, {4})


def test_a_run_that_is_stopped_again_and_again_asks_what_an_unbroken_one_does(tmp_path):
    whole, _ = sit(Progress(), abilities := {"x": 2, "y": 3})
    asked = []
    for _ in range(15):
        with open_progress(tmp_path) as progress:
            quiz, some = sit(progress, abilities, stop=10)
        asked += some
    assert quiz.questions == whole.questions
    assert len(asked) == len(set(asked)) == 144


def test_a_later_tag_gets_the_same_questions_however_it_does(tmp_path):
    with open_progress(tmp_path) as progress:
        first, _ = sit(progress, {"x": 3, "y": 4}, size=30)
    with open_progress(tmp_path) as progress:
        _, asked = sit(progress, {"z": 0}, size=30)
    assert [task.work for task in asked] == first.questions


def test_only_tags_that_have_tools_are_asked_to_call_them_and_only_they_are_compared_on_that():
    quiz, asked = sit(progress := Progress(), {"x": 4, "y": 4}, size=17, with_tools="x")
    assert [task.digest for task in asked if task.work.tools] == ["x", "x"]
    scope = choose_scope(status(a=(10, [tag("x", tools=True), tag("y")])))
    assert [row[1:3] for row in summary.accuracy_rows(scope, quiz, progress)] == [("17/17", "15"), ("15/15", "15")]
    headers, rows = summary.skill_table(scope, quiz, progress)
    assert [row[headers.index(">tools")] for row in rows] == ["2/2", "-"]

    _, asked = sit(Progress(), {"y": 4}, size=17, with_tools="")
    assert (len(asked), any(task.work.tools for task in asked)) == (17, False)


def test_the_table_counts_only_what_every_tag_answered():
    questions = built_in_questions(4)
    progress = Progress()
    for digest, grades in {"x": (False, True, True, True), "y": (True, True, None)}.items():
        for question, correct in zip(questions, grades, strict=False):
            progress.add(Graded(digest, question.id, correct))
    scope = choose_scope(status(a=(10, [tag("x"), tag("y"), tag("z")])))
    assert [row[1:6] for row in summary.accuracy_rows(scope, FixedQuiz(questions), progress)] == [
        ("4/4", "1", "1", "0", "0.50"),
        ("3/4", "2", "0", "1", "1.00"),
        ("0/4", "0", "0", "0", "-"),
    ]


def test_progress_of_version_1_opens_whole_and_its_questions_open_the_quiz(tmp_path):
    (tmp_path / FILE_NAME).write_text(VERSION_1)
    before = read_grades(tmp_path)
    with open_progress(tmp_path) as progress:
        assert list(progress.grades["x"].values()) == [True, False, None]
        assert progress.probes["a", "x"]["load"].load_s == 1.5
        quiz, asked = sit(progress, {"x": 2, "y": 2}, size=4)
    assert quiz.questions[:3] == built_in_questions(3)
    assert sorted(task.digest for task in asked) == ["x", "y", "y", "y", "y"]
    header, *lines = (tmp_path / FILE_NAME).read_text().splitlines()
    assert (json.loads(header), lines[:4]) == ({"version": 2}, VERSION_1.splitlines()[1:])
    assert read_grades(tmp_path)[:3] == before
