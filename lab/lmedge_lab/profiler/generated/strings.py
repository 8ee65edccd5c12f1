"""Tasks on letters and on lists of words."""

from random import Random

from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.generated.vocabulary import WORDS
from lmedge_lab.profiler.question import Question, instructed


def string_task(chance: Random, level: int) -> Question:
    words = chance.sample(WORDS, (3, 4, 5, 2)[level - 1])
    phrase = " ".join(words)
    if level == 3:
        letter = chance.choice(sorted(set("".join(words)) & set("aenrt")))
        text = f'How many times does the letter "{letter}" occur in "{phrase}"?'
        return instructed(text, AnswerKey("number", (str(phrase.count(letter)),)))
    if level == 4:
        text, result = f'Spell "{"".join(words)}" backwards, as one word.', "".join(words)[::-1]
    else:
        end, index = ("first", 0) if level == 1 else ("last", -1)
        text = f'Join the {end} letter of each word in "{phrase}" into one string, with no spaces.'
        result = "".join(word[index] for word in words)
    return instructed(text, AnswerKey("text", (result,)))


def list_task(chance: Random, level: int) -> Question:
    words = chance.sample(WORDS, (3, 6, 10, 16)[level - 1])
    place = 1 if level == 1 else chance.randint(2, len(words) - 1)
    spelling, ordered = "", sorted(words)
    if level == 4:
        spelling, ordered = " by their reversed spelling", sorted(words, key=lambda word: word[::-1])
    text = f"Sort these words alphabetically{spelling}: {', '.join(words)}. Which word is then number {place}?"
    right = ordered.pop(place - 1)
    return instructed(text, AnswerKey("text", (right,), tuple(ordered)))
