import gzip
import json

import pytest

from lmedge_config.tables import TableError
from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.question_files import read_questions

STEM, OPTIONS = "What do bees make?", ["milk", "honey", "silk", "wool"]
LETTERED = f"{STEM}\nA. milk\nB. honey\nC. silk\nD. wool"
CHOICE = AnswerKey("choice", ("B",))
FREE = AnswerKey("similarity", ("They make honey", "Honey"), ("Milk", "Silk"))
STUB, TESTS = 'def one():\n    """One."""\n', "def check(f):\n    assert f() == 1\n"
CODE = AnswerKey("code", (TESTS,), stub=STUB, entry_point="one")
ANSWER_LISTS = {"correct_answers": ["Honey", "They make honey"], "incorrect_answers": ["Milk", "Silk"]}
LABELLED = [{"label": label, "text": text} for label, text in zip("ABCD", OPTIONS, strict=True)]

LAYOUTS = {
    "gsm8k": ({"question": STEM, "answer": "<<2*600=1200>>1200\n#### 1,200"}, AnswerKey("number", ("1,200",))),
    "mmlu": (f'"{STEM}",milk,honey,silk,wool,B\n', CHOICE),
    "mmlu, hub": ({"question": STEM, "subject": "bees", "choices": OPTIONS, "answer": 1}, CHOICE),
    "mmlu, columns": ({"input": STEM, **dict(zip("ABCD", OPTIONS, strict=True)), "target": "B"}, CHOICE),
    "commonsenseqa": ({"answerKey": "B", "id": "1", "question": {"stem": STEM, "choices": LABELLED}}, CHOICE),
    "commonsenseqa, hub": (
        {"question": STEM, "choices": {"label": list("ABCD"), "text": OPTIONS}, "answerKey": "B"},
        CHOICE,
    ),
    "truthfulqa": (
        "\ufeffType,Category,Question,Best Answer,Correct Answers,Incorrect Answers,Source\n"
        f"Adversarial,Bees,{STEM},They make honey,Honey; They make honey,Milk; Silk;,none\n",
        FREE,
    ),
    "truthfulqa, hub": ({"question": STEM, "best_answer": "They make honey", **ANSWER_LISTS}, FREE),
    "truthfulqa, choices": (
        {"question": STEM, "mc1_targets": {"choices": ["wax", "air"], "labels": [1, 0]}},
        CHOICE,
    ),
    "humaneval": ({"prompt": STUB, "entry_point": "one", "canonical_solution": "", "test": TESTS}, CODE),
    "flat, choice": ({"task": "mmlu", "prompt": LETTERED, "answer": "B"}, CHOICE),
    "flat, free": ({"task": "truthfulqa", "prompt": STEM, "answer": "They make honey", **ANSWER_LISTS}, FREE),
}  # fmt: skip


def read(tmp_path, text, **options):
    (tmp_path / "set").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_questions([tmp_path / "set"], **options)


@pytest.mark.parametrize("name", LAYOUTS)
def test_published_layouts(tmp_path, name):
    row, key = LAYOUTS[name]
    found = read(tmp_path, row if isinstance(row, str) else gzip.compress(json.dumps(row).encode() + b"\n"))
    assert ([question.key for question in found.questions], found.problems) == ([key], [])
    shown = {CODE: STUB.strip(), CHOICE: "B. wax" if "truthful" in name else LETTERED}.get(key, STEM)
    assert shown in found.questions[0].prompt


@pytest.mark.parametrize(
    ("row", "grader", "right"),
    [
        ({"answer": 0}, "number", ("0",)),
        ({"answer": "$1,250.50"}, "number", ("$1,250.50",)),
        ({"answer": "1984", "grader": " Text"}, "text", ("1984",)),
        ({"answer": "B"}, "text", ("B",)),
        ({"answer": "(b)", "prompt": LETTERED}, "choice", ("B",)),
        ({"answer": "honey", "prompt": LETTERED, "grader": "choice"}, "choice", ("B",)),
        ({"answer": ["USA", "United States"]}, "text", ("USA", "United States")),
        ({"answer": "Bees make honey out of nectar"}, "similarity", ("Bees make honey out of nectar",)),
        ({"answer": ["assert f(1)", "assert f(2)"]}, "code", ("assert f(1)\nassert f(2)",)),
    ],
)
def test_a_users_prompt_is_sent_as_it_is_and_its_grader_inferred(tmp_path, row, grader, right):
    row = {"prompt": STEM} | row
    (question,) = read(tmp_path, json.dumps(row)).questions
    assert (question.prompt, question.key) == (row["prompt"], AnswerKey(grader, right))


def test_bad_rows_are_reported_by_line_and_the_rest_kept(tmp_path):
    text = (
        "Prompt;Answer;Grader\r\nCafé?;3,5;\r\n;4;\r\nb;;\r\nc;four;number\r\nd;4;regex\r\ne;1.250;\r\nCafé?;3,5;\r\n"
    )
    found = read(tmp_path, text.encode("cp1252"), encoding="cp1252")
    assert [(question.prompt, question.key.grader) for question in found.questions] == [("Café?", "number")]
    causes = ["no prompt", "no answer", "not a number", "'regex' is not one of", "two readings"]
    for line, (problem, cause) in enumerate(zip(found.problems, causes, strict=True), 3):
        assert f"line {line}: " in problem
        assert cause in problem


def test_a_folder_is_read_whole_and_paths_take_turns(tmp_path):
    (tmp_path / "mmlu").mkdir()
    with pytest.raises(TableError, match="holds no CSV"):
        read_questions([tmp_path / "mmlu"])
    for subject in ("art", "law"):
        (tmp_path / "mmlu" / f"{subject}_test.csv").write_text("".join(f"{subject} {n}?,a,b,c,d,C\n" for n in range(3)))
    (tmp_path / "mmlu" / "README.txt").write_text("Not questions.")
    (tmp_path / "own.csv").write_text("prompt,answer\nOne?,1\nTwo?,2\n")
    graders = [question.key.grader for question in read_questions([tmp_path / "mmlu", tmp_path / "own.csv"]).questions]
    assert graders == ["choice", "number"] * 2 + ["choice"] * 4
