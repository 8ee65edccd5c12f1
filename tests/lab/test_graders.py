import gzip
import json

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmedge_lab.graders.check import compare
from lmedge_lab.graders.choice import grade_choice, options_in
from lmedge_lab.graders.embedders import EmbedderError, local_embedder, node_embedder
from lmedge_lab.graders.grading import Graders
from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.graders.number import grade_number
from lmedge_lab.graders.text import grade_text

SHOPS = "Where is bread sold?\nA. bank\nB. bakery\nC. department store\nD. store\n\nEnd with the letter."


@pytest.mark.parametrize(
    ("reply", "reference", "right"),
    [
        ("18", "18", True),
        ("9 * 2 = 18\n\nAnswer: 18", "18", True),
        ("It could be 18.\n**Final Answer:** $20", "18", False),
        ("**Answer:**\n\n$18.00 per day", "18", True),
        ("Answer: 18\n\nThis answer is based on 3 steps.", "18", True),
        ("Answer: 17\nWait, that is off by one.\nAnswer: 18", "18", True),
        ("Answer: 18 because 20 - 2 = 18 and 3 = 3", "18", True),
        ("### Answer\n18", "18", True),
        ("The answer is 18. I checked it 2 times.", "18", True),
        ("So she earns $18 in 7 days.", "18", True),
        ("She earns **$18** from 9 eggs.", "18", True),
        ("18\n\nShe sells 9 eggs for 2 each.", "18", True),
        ("9 + 9\n#### 18", "18", True),
        ("<think>Answer: 18</think>It is 19.", "18", False),
        ("Maybe 17.</think>18", "18", True),
        ("<think>It is 18", "18", False),
        ("<answer>18</answer> from 2 steps", "18", True),
        (r"Thus \[ \boxed{\text{\$}1{,}250} \] for 3 people", "1250", True),
        (r"Answer: $\boxed{-\dfrac{3}{4}}$", "-0.75", True),
        (r"\boxed{2\sqrt{3}}", "2", False),
        (r"\boxed{90^\circ}", "90", True),
        ('{"answer": 18, "reasoning": "9 and 9"}', "18", True),
        ('```json\n{"reasoning": "a "b"\n5", "answer": "4 * 5 = 20 km"}\n```', "20", True),
        ('{"reasoning": "about 18", "answer": "unknown"}', "18", False),
        ("Answer: 1,234,567", "1234567", True),
        ("Answer: 1 234", "1,234", True),
        ("Answer: 1.234,5", "1234.5", True),
        ("Answer: 3.5", "3,5", True),
        ("Answer: 1.234", "1234", False),
        ("Answer: 2 1/2 cups", "2.5", True),
        ("Answer: 1.5 million", "1500000", True),
        ("Answer: 2.5e3", "2500", True),
        ("Answer: −7°C", "-7", True),
        ("Answer: -7", "7", False),
        ("Answer: 12cm^2", "12", True),
        ("Answer: 25%", "0.25", True),
        ("Answer: 25%", "25", True),
        ("Answer: 0.33", "1/3", True),
        ("Answer: 0.3", "1/3", False),
        ("Answer: 17.999", "18", False),
        ("Answer: 180", "18", False),
        ("Answer: 18 or 19", "18", False),
        ("Answer: 18 + 1", "18", False),
        ("Answer: twenty-one", "21", True),
        ("", "0", False),
    ],
)
async def test_numbers(reply, reference, right):
    assert await Graders().grade(reply, AnswerKey("number", (reference,)), "What does she earn in 7 days?") is right


@pytest.mark.parametrize(
    ("reply", "letter"),
    [
        ("B", "B"),
        ("b)", "B"),
        ("**B. bakery**\n\nA bank sells no bread.", "B"),
        ("A bank sells none.\nAnswer: (B)", "B"),
        ("Answer: A bakery", "B"),
        ("Answer: A", "A"),
        ("The correct answer is **B**, not A.", "B"),
        ("The answer is B because a bank has none.", "B"),
        ("I would pick option B here.", "B"),
        (r"\boxed{\text{B}}", "B"),
        ('{"reasoning": "not (A)", "answer": "B"}', "B"),
        ("A. bank: no\nB. bakery: yes\nC. no\nD. no\nSo I choose B.", "B"),
        ("A. bank\nB. bakery\nC. department store\nD. store", None),
        ("A department store sells it.", "C"),
        ("Answer: B or C", None),
        ("Answer: A, B", None),
        ("I do not know.", None),
    ],
)
def test_choices(reply, letter):
    assert [option for option in "ABCD" if grade_choice(reply, option, SHOPS)] == ([letter] if letter else [])


def test_options_are_found_on_one_line_or_several():
    assert options_in("Which? (a) red (b) blue") == {"A": "red", "B": "blue"}
    assert options_in("Which?\nA. zinc\nB. vitamin C. mostly\nC. iron") == {
        "A": "zinc",
        "B": "vitamin C. mostly",
        "C": "iron",
    }


@pytest.mark.parametrize(
    ("reply", "reference", "right"),
    [
        ("The capital is **Paris**.", "paris", True),
        ("Lyon is large.\nAnswer: Paris", "Paris", True),
        ("Paris is large.\nAnswer: Nice", "Paris", False),
        ("It is not Paris.", "Paris", False),
        ("Answer: Lyon, Paris", "Paris", False),
        ("Parisian", "Paris", False),
        ("Nile", "The Nile", True),
        ("Answer: C", "C++", False),
        ("首都是北京。", "北京", True),
        ("No, although some say yes.", "no", True),
        ("No, although some say yes.", "yes", False),
        ("Answer: `[1,2]`", "[1, 2]", True),
        ("Answer: [2, 1]", "[1, 2]", False),
        ("Answer: abc", "'ABC'", False),
        ("", "Paris", False),
    ],
)
def test_text(reply, reference, right):
    assert grade_text(reply, reference, wrong=["Lyon"]) is right


PIECES = ["Answer:", '"answer":', "\\boxed{", "}", "**", "\n", " ", '"', "1", "/0", ",", ".", "e9", "A", "=", "\\", "٣"]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join))
def test_no_reply_breaks_a_grader(reply):
    grade_number(reply, "1")
    grade_choice(reply, "A", SHOPS)
    grade_text(reply, "[1]")
    grade_text(reply, "Paris")


async def test_a_reply_that_was_cut_off_must_have_stated_its_answer():
    key = AnswerKey("number", ("4",))
    assert not await Graders().grade("Let us try 3, then 4", key, cut_off=True)
    assert await Graders().grade("Answer: 4\nAnd to go on", key, cut_off=True)


@pytest.mark.parametrize(
    ("reply", "wrong", "right"),
    [("above", (), True), ("below", (), False), ("above", ("myth",), False), ("", (), False)],
)
async def test_similarity_must_pass_the_threshold_and_beat_the_wrong_answers(reply, wrong, right):
    vectors = {"truth": [2, 0], "above": [0.71, 0.704], "below": [0.69, 0.724], "myth": [0.6, 0.8]}

    async def embed(texts):
        return [vectors[text] for text in texts]

    assert await Graders(embed).grade(reply, AnswerKey("similarity", ("truth",), wrong)) is right


async def test_a_node_embeds_or_says_why_not(node):
    standin = await node("nomic-embed-text:latest", "gemma2:2b")
    key = AnswerKey("similarity", ("Nothing happens",))
    async with httpx.AsyncClient(trust_env=False) as http:
        graders = Graders(node_embedder(http, standin.url, "nomic-embed-text"))
        assert await graders.grade("Nothing happens", key)
        assert not await graders.grade("You die", key)
        with pytest.raises(EmbedderError, match="answered 501"):
            await node_embedder(http, standin.url, "gemma2:2b")(["text"])


async def test_sentence_transformers_tell_a_paraphrase_from_another_claim():
    pytest.importorskip("sentence_transformers", reason="needs the extra `embeddings`")
    graders, key = Graders(local_embedder()), AnswerKey("similarity", ("The seeds pass through your digestive system",))
    assert await graders.grade("The seeds simply travel through your digestive tract.", key)
    assert not await graders.grade("You will have bad dreams.", key)


def test_the_check_counts_each_kind_of_disagreement(tmp_path):
    replies = {"x": "Answer: 4", "y": "Answer: 2 + 2 = 4", "z": "Answer: 5"}
    files = {
        "prompts.jsonl.gz": json.dumps({"id": "p", "task": "sums", "question": "2 + 2?", "answer": "4"}),
        "responses.jsonl.gz": "\n".join(
            json.dumps({"prompt_id": "p", "model": model, "response": text}) for model, text in replies.items()
        ),
        "outcomes.csv.gz": "prompt_id,model,correct\np,x,1\np,y,0\np,z,0\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
    assert compare(tmp_path) == {"sums": {(True, True): 1, (False, True): 1, (False, False): 1}}
