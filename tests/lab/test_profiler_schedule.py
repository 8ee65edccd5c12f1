from itertools import groupby

import pytest

from lmedge_lab.profiler.generated.fixed import built_in_questions
from lmedge_lab.profiler.progress import FILE_NAME, Graded, Progress, ProgressError, open_progress
from lmedge_lab.profiler.question import Question
from lmedge_lab.profiler.quiz import FixedQuiz
from lmedge_lab.profiler.schedule import Schedule
from lmedge_lab.profiler.scope import ScopeError, choose_scope
from lmedge_proxy.status import NodeStatus, Status, TagStatus

QUESTIONS = built_in_questions(40)


def tag(name, digest=None, in_auto=True, tools=False):
    capabilities = ["completion", "tools"] if tools else ["completion"]
    return TagStatus(f"{name}:latest", digest or name, in_auto, 1, "Q4_0", 1, capabilities, 4096, None, None)


def status(**nodes):
    listed = [NodeStatus(name, "", True, None, "", 1, 0, speed, tags) for name, (speed, tags) in nodes.items()]
    return Status("", False, True, "", "", 0, 0, [], {}, listed)


def questions_asked(cluster, broken=""):
    """The nodes take turns, one task each."""
    schedule, asked = Schedule(choose_scope(cluster), FixedQuiz(QUESTIONS), Progress()), []
    while tasks := list(filter(None, (schedule.take(node.name, cluster.nodes) for node in cluster.nodes))):
        for task in tasks:
            if task.node == broken:
                schedule.put_back(task, failed=True)
            else:
                schedule.finish(task)
                asked += [task] if isinstance(task.work, Question) else []
    return asked


def test_tags_keep_level_with_few_loads():
    asked = questions_asked(status(a=(10, [tag("x"), tag("y"), tag("z")])))
    digests = [task.digest for task in asked]
    for stop in range(len(asked)):
        shares = [digests[:stop].count(digest) for digest in "xyz"]
        assert max(shares) <= max(min(shares) + 4, 1.25 * min(shares))
    assert len(list(groupby(digests))) == 19
    assert all([task.work for task in asked if task.digest == digest] == QUESTIONS for digest in "xyz")


def test_a_node_waits_for_the_others_to_finish_the_round_unless_they_are_down():
    cluster = status(a=(100, [tag("x")]), b=(1, [tag("y")]))
    schedule = Schedule(choose_scope(cluster), FixedQuiz(QUESTIONS), Progress(), unprobed=["a", "b"])

    def answered(node, up):
        count = 0
        while task := schedule.take(node, up):
            schedule.finish(task)
            count += 1
        return count

    assert [answered(node, cluster.nodes) for node in "aaba"] == [4, 0, 8, 8]
    assert answered("a", cluster.nodes[:1]) == 28
    assert answered("b", cluster.nodes) == 32


def test_a_question_that_the_fast_node_cannot_do_goes_to_the_slow_one():
    cluster = status(a=(100, [tag("x")]), b=(1, [tag("x")]))
    schedule = Schedule(choose_scope(cluster), FixedQuiz(QUESTIONS), Progress(), unprobed=["a", "b"])
    schedule.put_back(schedule.take("a", cluster.nodes), hopeless=True)
    while task := schedule.take("a", cluster.nodes):
        schedule.finish(task)
    assert schedule.take("b", cluster.nodes).work == QUESTIONS[0]


def test_fast_nodes_share_a_tag_and_a_slow_one_gets_only_what_it_alone_holds():
    asked = questions_asked(status(a=(100, [tag("x")]), b=(80, [tag("x")]), c=(5, [tag("x"), tag("y")])))
    assert {(task.node, task.digest) for task in asked} == {("a", "x"), ("b", "x"), ("c", "y")}
    assert len({(task.digest, task.work) for task in asked}) == len(asked) == 80


def test_a_slow_node_takes_over_from_one_that_keeps_failing():
    asked = questions_asked(status(a=(100, [tag("x")]), b=(5, [tag("x")])), broken="a")
    assert {task.work for task in asked} == set(QUESTIONS)


def test_scope_goes_by_digest_and_by_filters():
    cluster = status(a=(1, [tag("x"), tag("copy", "x"), tag("guard", in_auto=False)]), b=(1, [tag("x", "newer")]))
    assert set(choose_scope(cluster).tags) == {"x", "newer"}
    assert set(choose_scope(cluster, models=["GU*"]).tags) == {"guard"}
    assert set(choose_scope(cluster, nodes=["b"]).tags) == {"newer"}
    with pytest.raises(ScopeError, match="the nodes are a, b"):
        choose_scope(cluster, nodes=["c"])


def test_progress_survives_a_torn_line_and_forgets_only_what_it_is_told_to(tmp_path):
    with open_progress(tmp_path) as progress:
        progress.add(Graded("x", "1", True))
        with pytest.raises(ProgressError, match="Another"), open_progress(tmp_path):
            pass
    with (tmp_path / FILE_NAME).open("ab") as file:
        file.write(b'{"type":"quest')
    with open_progress(tmp_path) as progress:
        progress.add(Graded("y", "1", None))
    with open_progress(tmp_path) as progress:
        assert progress.grades == {"x": {"1": True}, "y": {"1": None}}
    with open_progress(tmp_path, forget=lambda entry: entry.digest == "y"):
        pass
    with open_progress(tmp_path) as progress:
        assert progress.grades == {"x": {"1": True}}


def test_progress_of_another_version_is_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_text('{"version":3}\n')
    with pytest.raises(ProgressError, match=r"newer LMEdge\. --restart"), open_progress(tmp_path):
        pass
    assert (tmp_path / FILE_NAME).read_text() == '{"version":3}\n'
