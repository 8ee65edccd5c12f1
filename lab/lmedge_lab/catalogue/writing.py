"""Writes a catalogue as JSON that reads like a table: one line for each row of abilities, in columns."""

import json
import re

import msgspec

from lmedge_predictors.catalogue.entries import Catalogue

_NUMBERS = re.compile(r"\[[-\d.,\s]+\]")
_WORDS = re.compile(r'("(?:names|architectures|abilities)": )(\[[^\]]*\])')
_ABILITIES = re.compile(r'\{\s+("mean": \[[^\]]*\],)\s+("uncertainty": \[[^\]]*\])\s+\}')
_SHORT_FIELDS = re.compile(r',\n\s+("(?:family|released|context|billions|active_billions|results|base|tuned)":)')


def as_text(catalogue: Catalogue) -> str:
    text = json.dumps(msgspec.to_builtins(catalogue), indent=1, ensure_ascii=False)
    text = _NUMBERS.sub(lambda row: f"[{','.join(f'{value:6g}' for value in json.loads(row[0]))}]", text)
    text = _WORDS.sub(lambda field: field[1] + json.dumps(json.loads(field[2])), text)
    text = _ABILITIES.sub(r"{\1 \2}", text).replace('"thinking_on": ', '"thinking_on":  ')
    return _SHORT_FIELDS.sub(r", \1", text) + "\n"
