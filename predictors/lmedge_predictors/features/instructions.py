"""Finds the instruction in a message, and the work that it asks for.

An instruction stands at the start or the end of a message. What lies between is a pasted document, whose words say
nothing of the work: a summary of an article on Python is not code.
"""

import functools
import itertools
import re
from collections.abc import Iterable

from lmedge_config.kinds import Kind
from lmedge_predictors.features.sample import Sample, split_words, vocabulary
from lmedge_predictors.features.subjects import MATHEMATICS, PROGRAMS, is_code

_EDGE_CHARS, _SYSTEM_EDGE_CHARS = 300, 600
_DOCUMENT_START = re.compile(r":\s|：|\n\s*\n|```|\"\"\"")
_SENTENCE_BREAK = re.compile(r"[.!?:][\s\"]|[\n。！？]")
_CHOICE_LINE = re.compile(r"\n\(?[a-j][.)] .*")
# A message with this much text besides its instruction supplies a text to work on.
_DOCUMENT_CHARS = 100

_COURTESIES = vocabulary(
    "please pls kindly can could would will you u i we d like need want to help me us now then just also and hi hey"
    " hello ok okay thanks briefly quickly carefully always only simply your task job role is must should short"
    " brief quick"
)
# The verb of "Given the text below, extract ..." and of "Read this and list ..." follows the comma or the "and".
_PREAMBLES = vocabulary("given for from in based using read take after whenever whatever")
_AFTER_PREAMBLE = re.compile(r", | and ")
_POINTERS = vocabulary(
    "this these it that them following above below text texts article passage document email message messages"
    " transcript thread notes report paragraph sentence review conversation chat meeting attached everything input"
    " user"
)
_OWN_ANSWER = re.compile(r"\b(your|the|final) (answer|response|repl|reasoning|solution)|^answer\b|^to (sum|recap)")
_ASKING = vocabulary(
    "give provide write make create generate produce prepare list tell show what find identify get return output"
    " determine detect extract pull"
)

_SUMMARIZING = vocabulary(
    "summarize summarise sumarize sumarise summerize summerise summarizer summariser condense recap tldr tl"
)
_SUMMARIES = vocabulary("summary summaries summery synopsis gist takeaways recap tldr tl")
_BARE_SUMMARY = re.compile(r"(i (need|want|'d like|would like) )?(an?|the) (\w+ )?(summary|recap|gist)( of| please|$)")
_SUMMARY_PHRASE = re.compile(r"\b(key|main) (points|ideas?)\b|\b(sum|boil) (\w+ )?(up|down)\b(?!.{0,30}(\d|number))")
_EXTRACTING = vocabulary("extract parse classify categorize categorise label tag classifier extractor")
_FIELDS = vocabulary("entities fields names dates addresses emails keywords sentiment topic category intent mentioned")
_CONVERTING = vocabulary("convert turn transform format reformat put organize organise return output make")
_FORMATS = vocabulary("json csv tsv yaml xml table")
_VERDICT = re.compile(r"positive,? (or )?negative|spam or\b|^is (this|it) .{0,20}spam")
_REWRITING = vocabulary("rewrite rephrase reword paraphrase proofread shorten translate translator proofreader")
_EDITING = vocabulary("edit revise polish improve correct fix simplify expand continue make turn convert check")
_STYLES = vocabulary(
    "grammar spelling typos wording tone polite formal professional concise friendly friendlier casual text"
    " sentence paragraph"
)
_WRITING = vocabulary("write compose draft")
_COMPOSING = _WRITING | vocabulary("craft create tell give suggest generate make come brainstorm prepare")
_COMPOSITIONS = vocabulary(
    "story poem essay email letter blog song haiku article speech paragraph review headline slogan limerick title"
    " description outline dialogue post tweet lyrics sonnet rap toast advertisement ad caption tagline screenplay"
    " poems stories titles slogans tweets riddle joke jokes resume proposal descriptions translation itinerary"
)
_COMPOSITION = re.compile(rf"\b({'|'.join(sorted(_COMPOSING))})\b.{{0,50}}\b({'|'.join(sorted(_COMPOSITIONS))})\b")
# "Write the formula of ..." and "Write down ..." ask for an answer, where "Write a ..." asks for a piece of writing.
_NEW_PIECE = re.compile(r"\b(write|compose|draft) (me |us )?(an?|some|something|about|two|three|four|five|\d+)\b")
_NOT_PROSE = MATHEMATICS | vocabulary("proof formula expression fraction query test tests command macro api app class")
_CODE_OBJECT = re.compile(r"\b(this|my|following) (function|script|query|method|class)\b|\b(to|into) (rust|java)\b")
_ROLE = re.compile(r"you are .{0,60}?\b(translat|summari[sz]|extract|classifi|proofread|rewrit)(?:e?s|[eo]r|ion)\b")
_ROLE_KINDS: dict[str, Kind] = {"tra": "writing", "pro": "writing", "rew": "writing", "sum": "summary"}

# Word order differs among languages, so these count anywhere in an instruction.
_SUMMARY_ABROAD = vocabulary(
    "résume résumez résumer resumen resumir resúmeme resuma resumo riassumi riassunto riassumere"
    " zusammenfassung zusammenfassen fasse samenvatting samenvatten samen sammanfatta opsummer"
    " oppsummer podsumuj streść streszczenie shrň tiivistä özetle резюмируй суммируй перескажи 总结"
    " 總結 摘要 概括 要約"
)
_EXTRACTION_ABROAD = vocabulary(
    "extrae extraer extrais extrayez extraia estrai extrahiere clasifica classifica classifiez"
    " klassifiziere извлеки классифицируй 提取 抽取 抽出"
)
_WRITING_ABROAD = vocabulary(
    "traduce traducir traduis traduisez traduza traduci übersetze übersetzen vertaal przetłumacz"
    " переведи reescribe réécris reformule escribe redacta écris écrivez rédige rédigez escreva"
    " scrivi schreibe schreib schrijf napisz напиши перепиши 翻译 翻譯 翻訳 改写 润色 写一"
)
_ABROAD: dict[Kind, frozenset[str]] = {
    "summary": _SUMMARY_ABROAD,
    "extraction": _EXTRACTION_ABROAD,
    "writing": _WRITING_ABROAD,
}
# These are not single words: Korean joins endings to its verbs, and "resume" is also English.
_SUMMARY_ABROAD_PHRASE = re.compile(r"요약|まとめて|^resume (est[aeo]|el|la|lo|ce|cet|cette|le)\b")

_VERBS = _SUMMARIZING | _EXTRACTING | _REWRITING
# A message or a sentence with none of these words orders no work, and is not read further.
_TEXT_CUES = _VERBS.union(
    _SUMMARIES,
    _FIELDS,
    _FORMATS,
    _STYLES,
    *_ABROAD.values(),
    vocabulary("key main sum boil pull negative spam say resume"),
)
_CUES = _TEXT_CUES | _WRITING | _COMPOSITIONS


def asked_work(sample: Sample) -> Kind | None:
    """The kind that the message's own instruction asks for, if it has one."""
    text = sample.lowered
    if not _has_cue(text, sample.unique, _CUES):
        return None
    head = _DOCUMENT_START.split(text[:_EDGE_CHARS], 1)[0]
    tail = text[max(len(head), len(text) - _EDGE_CHARS) :]
    cut = len(head) + len(tail) < len(text)
    supplied = len(tail) > 2
    if sample.choices:
        head, tail = _CHOICE_LINE.sub("", head), _CHOICE_LINE.sub("", tail)
    opening = _sentences(head)[:4]
    # The first sentence of a cut tail is a fragment, whose first word would be taken for a verb.
    closing = _sentences(tail)[cut:][-2:]
    # A document may itself open with an order, so an instruction that points back at it goes first.
    for sentence in closing + opening if closing and "above" in tail else opening + closing:
        words = split_words(sentence)
        has_text = supplied or len(text) - len(sentence) > _DOCUMENT_CHARS
        if kind := _work_of(sentence, words, has_text) or (not sample.choices and _composition_of(sentence, words)):
            return kind
    return None


def standing_work(system: str) -> Kind | None:
    """The work that a system prompt orders for every message, such as translating it."""
    if len(system) > 2 * _SYSTEM_EDGE_CHARS:
        system = f"{system[:_SYSTEM_EDGE_CHARS]}\n...{system[-_SYSTEM_EDGE_CHARS:]}"
    return _standing_work(system)


@functools.lru_cache(maxsize=64)
def _standing_work(system: str) -> Kind | None:
    sentences = _sentences(system.lower())
    # An order far down a long list of rules is for one occasion, not for every message.
    for sentence in sentences[:3] + sentences[3:][-1:]:
        if role := _ROLE.match(sentence):
            return _ROLE_KINDS.get(role[1][:3], "extraction")
        if sentence.startswith(("you can", "if ", "when ", "never", "do not", "don't")):
            continue
        words = split_words(sentence)
        kind = _work_of(sentence, words, has_text=True, standing=True)
        if kind and kind != "code":
            return kind
    return None


def mentions_a_composition(sample: Sample) -> bool:
    """A request for a piece of writing can also follow a long account of its background."""
    words = sample.unique
    if words.isdisjoint(_COMPOSITIONS) or words.isdisjoint(_COMPOSING):
        return False
    return bool(_COMPOSITION.search(sample.lowered))


def _has_cue(text: str, words: Iterable[str], cues: frozenset[str]) -> bool:
    return not cues.isdisjoint(words) or "요약" in text or "まとめて" in text


def _sentences(text: str) -> list[str]:
    return [sentence for part in _SENTENCE_BREAK.split(text) if (sentence := part.strip())]


def _verb(sentence: str, words: list[str]) -> str:
    if words and words[0] in _PREAMBLES:
        words = split_words(_AFTER_PREAMBLE.split(sentence, 1)[-1])
    return next((word for word in words if word not in _COURTESIES), "")


def _work_of(sentence: str, ordered: list[str], has_text: bool, standing: bool = False) -> Kind | None:
    """The work on a supplied text that one sentence orders."""
    if not _has_cue(sentence, ordered, _TEXT_CUES):
        return None
    words = frozenset(ordered)
    verb = _verb(sentence, ordered)
    if verb not in _VERBS and not words.isdisjoint(_VERBS):
        # A verb in mid-sentence counts when it has the text as its object: "I need someone to summarize this".
        pairs = itertools.pairwise(ordered)
        verb = next((word for word, after in pairs if word in _VERBS and after in ("this", "it", "these")), verb)
    points = not words.isdisjoint(_POINTERS)
    kind = _text_task(sentence, verb, words, has_text or points or len(ordered) < 5, points, standing)
    if kind is None or _OWN_ANSWER.search(sentence) or (kind == "extraction" and not words.isdisjoint(MATHEMATICS)):
        return None
    return "code" if _asks_for_code(sentence, ordered) else kind


def _text_task(
    sentence: str, verb: str, words: frozenset[str], has_text: bool, points: bool, standing: bool
) -> Kind | None:
    if verb in _REWRITING:
        return "maths" if not words.isdisjoint(MATHEMATICS) else "writing"
    if sentence.startswith(("how do you say", "how do i say")):
        return "writing"
    for kind, known in _ABROAD.items():
        if not words.isdisjoint(known):
            return kind
    if (verb == "resume" or not sentence.isascii()) and _SUMMARY_ABROAD_PHRASE.search(sentence):
        return "summary"
    # With no text to work on, "Summarize the causes of the war" is a question of knowledge.
    if not has_text:
        return None
    if verb in _SUMMARIZING or verb in _SUMMARIES or _BARE_SUMMARY.match(sentence):
        return "summary"
    if verb in _ASKING and not words.isdisjoint(_SUMMARIES) and "judgment" not in words:
        return "summary"
    if (verb in _ASKING or verb in ("key", "main", "sum", "boil")) and _SUMMARY_PHRASE.search(sentence):
        return "summary"
    if verb in _EXTRACTING or verb in ("pull", "sentiment") or (points and _VERDICT.search(sentence)):
        return "extraction"
    if verb in _ASKING and not words.isdisjoint(_FIELDS) and (points or "sentiment" in words) and verb != "write":
        return "extraction"
    # "Return JSON" alone names only the form of an answer.
    if verb in _CONVERTING and not words.isdisjoint(_FORMATS) and (verb == "convert" or (points and not standing)):
        return "extraction"
    return "writing" if verb in _EDITING and not words.isdisjoint(_STYLES) and (points or not standing) else None


def _composition_of(sentence: str, ordered: list[str]) -> Kind | None:
    if _COMPOSING.isdisjoint(ordered) or (verb := _verb(sentence, ordered)) not in _COMPOSING:
        return None
    if _asks_for_code(sentence, ordered):
        return "code"
    if verb in _WRITING and _NOT_PROSE.isdisjoint(ordered) and _NEW_PIECE.search(sentence):
        return None if "your" in ordered and _OWN_ANSWER.search(sentence) else "writing"
    named = not _COMPOSITIONS.isdisjoint(ordered) and _COMPOSITION.search(sentence)
    return "writing" if named and not _OWN_ANSWER.search(sentence) else None


def _asks_for_code(sentence: str, ordered: list[str]) -> bool:
    """What follows "about" is a topic: a poem about Python is a poem."""
    task = sentence.partition(" about ")[0]
    words = frozenset(ordered[: ordered.index("about")] if "about" in ordered else ordered)
    return is_code(task, words) or (not words.isdisjoint(PROGRAMS) and bool(_CODE_OBJECT.search(task)))
