"""Recognises small talk, which goes to a model of any size.

It is matched by whole phrases, since real questions can be made of the same words: "what is a ping test".
"""

from lmedge_predictors.features.sample import Sample, vocabulary


def _phrases(phrases: str) -> frozenset[tuple[str, ...]]:
    return frozenset(tuple(Sample(phrase).words) for phrase in phrases.split(","))


_PHRASES = _phrases(
    "hi, hello, hey, hiya, yo, howdy, greetings, hi there, hello there, hey there, good morning,"
    " morning, good afternoon, good evening, good night, good day, bye, goodbye, see you, see you"
    " later, see you soon, take care, have a nice day, have a good day, thanks, thank you, thank"
    " u, thx, cheers, many thanks, so much, very much, a lot, again, today, friend, my friend, ok,"
    " okay, yes, no, sure, please, great, cool, nice, good, fine, perfect, awesome, lol, haha, got"
    " it, very good, very nice, how are you, how are u, how are you doing, how do you do, how is"
    " it going, how's it going, what's up, whats up, what is up, who are you, what are you, what"
    " is your name, what's your name, whats your name, what can you do, are you there, and you,"
    " i'm fine, i am fine, i'm good, i am good, i'm ok, nice to meet you, tell me a joke, tell a"
    " joke, say hi, say hello, test, testing, ping, hola, gracias, muchas gracias, buenos días,"
    " buenas, cómo estás, bonjour, salut, merci, merci beaucoup, ça va, comment ça va, hallo,"
    " danke, guten morgen, guten tag, wie geht es, wie geht es dir, wie geht's, ciao, grazie, olá,"
    " oi, obrigado, hej, привет, спасибо, здравствуйте, مرحبا, شكرا, 你好, 您好, 谢谢, こんにちは, ありがとう,"
    " 안녕하세요"
)
_LONGEST = max(map(len, _PHRASES))
_WORDS = frozenset(word for phrase in _PHRASES for word in phrase)
# These words make small talk only in company: "test again" and "so much?" are about something.
_TRIMMINGS = _phrases("so much, very much, a lot, again, today, friend, my friend, please")
_PROBES = vocabulary("test testing ping")
_ANSWERS = vocabulary("yes no sure ok okay please fine")
_APPROVALS = vocabulary("great cool nice good perfect awesome thanks")
_MAX_CHARS = 80


def is_small_talk(sample: Sample) -> bool:
    if len(sample.lowered) >= _MAX_CHARS or not sample.words or not sample.unique <= _WORDS:
        return False
    if sample.unique & _PROBES and len(sample.unique) > 1:
        return False
    rest, found = tuple(sample.words), set()
    while rest:
        phrase = next((rest[:size] for size in range(_LONGEST, 0, -1) if rest[:size] in _PHRASES), None)
        if phrase is None:
            return False
        found.add(phrase)
        rest = rest[len(phrase) :]
    return not found <= _TRIMMINGS


def may_accept_an_offer(sample: Sample, last_answer: str) -> bool:
    """After a model's "Shall I draft the contract?", a "yes" or a "perfect" asks for real work."""
    is_asked = "?" in last_answer[-_MAX_CHARS:]
    return not sample.unique.isdisjoint(_ANSWERS) or (is_asked and not sample.unique.isdisjoint(_APPROVALS))
