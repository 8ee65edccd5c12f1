"""Stored features and trained trees have textstat's scores."""

import textstat
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lmedge_predictors.features.readability import readability

PIECES = st.sampled_from([*" .!?'-_,\n\xa0\x1c", " ", " ", "a", "42", "'t", "'ll", "naïvely", "chemical", "光合"])


@settings(max_examples=500, deadline=None)
@given(st.text(max_size=200) | st.lists(PIECES, max_size=60).map("".join))
@example("Don't panic. Photosynthesis converts light into chemical energy, naïvely speaking! Is it 42?")
def test_the_scores_are_those_of_textstat(text):
    scores = textstat.automated_readability_index, textstat.coleman_liau_index, textstat.lix, textstat.rix
    assert readability(text) == tuple(round(score(text), 2) for score in scores)
