"""Grades a reply to a multiple-choice question by the option that it picks."""

import re
from collections.abc import Mapping
from string import ascii_uppercase

from lmedge_lab.graders.extraction import BOLD, plain, sentences, stated_answers
from lmedge_lab.graders.text import holds, words

_OPTION_MARK = re.compile(r"(?:^|(?<=\s))\(?([A-Za-z])[.):]\s+")
_LATER_OPTION_LINE = re.compile(r"\n[^\S\n]*\(?[B-Zb-z][.):](?=\s)")
_MOST_INDENT = 200
_ALONE = re.compile(r"\W*(?:option |choice )?([a-z])\W*", re.IGNORECASE)
# "A" and "I" are words too, so they count only where no word follows.
_LEADING = re.compile(
    r"\W*(?:(?i:option|choice) )?(?:([A-Za-z])[.):\]](?!\w)|([B-HJ-Z])[\s,]|([AI])(?:,| - | is | \())"
)
_NAMED = re.compile(r"\b(?i:option|choice|letter) \(?([A-Z])\b|\(([A-Z])\)|(?<![\w.])([A-Z])(?:\)|\.? *$|[.:] )")
_SEVERAL = re.compile(r"\b[A-Z]\)?(?:,| or| and| ?/) ?\(?[A-Z]\b(?! [a-z])|\b[A-Z]\)? or \(?[A-Z]\b")


def options_in(prompt: str) -> dict[str, str]:
    """The last run of options lettered from A, on one line or on several."""
    runs: list[list[re.Match[str]]] = []
    last_line_at = max((line.start() for line in _LATER_OPTION_LINE.finditer(prompt)), default=-1)
    for mark in _OPTION_MARK.finditer(prompt):
        if _is_inside_option(prompt, mark, runs, last_line_at):
            continue
        if (letter := mark[1].upper()) == "A":
            runs.append([mark])
        elif runs and ascii_uppercase.find(letter) == len(runs[-1]):
            runs[-1].append(mark)
    run = next((run for run in reversed(runs) if len(run) > 1), [])
    ends = [mark.start() for mark in run[1:]] + [len(prompt)]
    return {m[1].upper(): prompt[m.end() : end].partition("\n")[0].strip() for m, end in zip(run, ends, strict=False)}


def grade_choice(reply: str, letter: str, prompt: str) -> bool:
    return given_letter(reply, options_in(prompt) or dict.fromkeys(ascii_uppercase[:10], "")) == letter.upper()


def given_letter(reply: str, options: Mapping[str, str]) -> str | None:
    for span in stated_answers(reply):
        if picked := _picked(span, options):
            return _only(picked)
    lines = [line for line in reply.splitlines() if line.strip()]
    if not lines:
        return None
    leading = {line: letter for line in lines if (letter := _leading(plain(line))) in options}
    if len(set(leading.values())) > 1:
        # It goes through the options in turn, so only what it says around that list can be its pick.
        lines = [line for line in lines if line not in leading]
    elif leading:
        return _only(_picked(next(iter(leading)), options))
    rest = "\n".join(lines)
    for span in ("\n".join(BOLD.findall(rest)), *lines[-1:], *sentences(rest)[-1:], *sentences(rest)[:1]):
        if letter := _only(_picked(span, options)):
            return letter
    return None


def _is_inside_option(prompt: str, mark: re.Match[str], runs: list[list[re.Match[str]]], last_line_at: int) -> bool:
    """As the "C." of "B. vitamin C. deficiency" is, where each option has a line of its own."""
    if not runs or _opens_line(prompt, mark) or not _opens_line(prompt, runs[-1][0]):
        return False
    return last_line_at >= runs[-1][0].end()


def _opens_line(prompt: str, mark: re.Match[str]) -> bool:
    return not prompt[max(mark.start() - _MOST_INDENT, 0) : mark.start()].rpartition("\n")[2].strip()


def _leading(text: str) -> str | None:
    match = _ALONE.fullmatch(text) or _LEADING.match(text)
    return "".join(match.groups("")).upper() if match else None


def _picked(span: str, options: Mapping[str, str]) -> set[str]:
    text = plain(span)
    if _SEVERAL.match(text.lstrip("( ")) and text not in options.values():
        return set(options)
    if "\n" not in text and (letter := _leading(text)) and letter in options:
        return {letter}
    if named := {"".join(groups) for groups in _NAMED.findall(text)} & options.keys():
        return set(options) if _SEVERAL.search(text) else named
    said = words(text)
    quoted = {letter: words(option) for letter, option in options.items() if holds(said, words(option))}
    # "department store" also holds the option "store".
    return {letter for letter, own in quoted.items() if not any(o != own and holds(o, own) for o in quoted.values())}


def _only(letters: set[str]) -> str | None:
    return next(iter(letters)) if len(letters) == 1 else None
