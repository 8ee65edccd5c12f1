"""Tells whether a prompt is in a language other than English, which is the only one that the rules know well."""

from lmedge_predictors.features.sample import Sample, vocabulary
from lmedge_predictors.features.tokens import encoding

# "is", "of", "to", "was", "for" and their like are left out, since they are common words in other languages too.
_ENGLISH = vocabulary(
    "the and what how you that with this it which why who when where does from about your please would should can"
    " write explain give there they if many did were been has have by"
)
# The question words and commonest words of the languages in Latin script, less those that English also uses.
_NOT_ENGLISH = vocabulary(
    "que qué cómo cuál cual por para una el del es est les une des du pour quoi quel quelle"
    " pourquoi qui je vous dans le la de en il che di della sono perché cosa qual não uma você um"
    " é der das und ist ein eine wie wer warum nicht ich mit sind wo zu het een wat hoe waarom"
    " waar zijn ik niet och är vad hur varför det og er hva hvad hvor hvordan hvorfor jak czy jest"
    " się nie dlaczego ile na co kto proč mikä mitä miksi kuinka miten ja mi hogyan miért az egy"
    " ce este și bir ve ne nedir neden nasıl kaç apa yang bagaimana mengapa berapa siapa itu ini"
    " dari adalah nini gani kwa ni ya wa ang ano ng mga là của không quanto quando dove onde"
    " cuánto dónde"
)
_JUDGED_WORDS = 16
# The tokenizer's vocabulary is ordered by frequency in mostly English text, so its first part is a word list.
_COMMON_TOKENS = 45_000


def is_foreign(sample: Sample) -> bool:
    text = sample.text
    if not text.isascii() and 10 * len(text.encode("ascii", "ignore")) < 7 * len(text):
        return bool(sample.words)
    lead = len(sample.unique & _ENGLISH) - len(sample.unique & _NOT_ENGLISH)
    if lead > 0 or lead < -2:
        return lead < 0
    return _has_strange_words(sample.words[:_JUDGED_WORDS], -lead)


def _has_strange_words(words: list[str], foreign_words: int) -> bool:
    """Terse English has rare words too, such as a drug's name, but it has common ones beside them."""
    token_of, common, strange = encoding().encode_single_token, 0, 2 * foreign_words
    for word in words:
        if word in _NOT_ENGLISH or not word.isalpha():
            continue
        if not word.isascii():
            strange += len(word) > 1
        elif len(word) > 3:
            try:
                common += token_of(b" " + word.encode()) < _COMMON_TOKENS
            except KeyError:
                strange += 1
    return strange > 1 and strange > 2 * common
