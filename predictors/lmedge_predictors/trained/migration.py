"""Reads a trained model of format 1, whose prior rated tags by their size.

Format 2 keeps all that is a tag's own in its offsets, so the old prior's terms for each tag are added to those.
"""

import math
from typing import Any

import msgspec

from lmedge_predictors.outcomes import Target
from lmedge_predictors.quality_prior import Quantization
from lmedge_predictors.trained.inputs import BROADER_KIND
from lmedge_predictors.traits import Traits

_Json = dict[str, Any]


def from_format_1(body: bytes, target: Target) -> bytes:
    model = msgspec.json.decode(body)
    for part in (model["full"], model["rehearsal"]):
        if linear := part["linear"]:
            if target == "accuracy":
                _move_strengths_into_offsets(linear)
            _upgrade(linear, target)
    return msgspec.json.encode(model)


def _move_strengths_into_offsets(linear: _Json) -> None:
    fitted, assumed = linear["prior"]["fitted"], linear["prior"]["assumed"]
    for tag in linear["tags"]:
        billions, bits, is_coder = tag["traits"]
        loss = Quantization(**fitted["quantization"]).loss(Traits(billions, bits))
        for kind in linear["kinds"]:
            skill = fitted["skill"].get(kind) or assumed["skill"][kind]
            is_fitted = kind in fitted["skill"]
            strength = skill["per_doubling"] * _doublings(billions, fitted["size_bend"] * is_fitted) - loss
            strength += assumed["thinking_log_odds"] * tag["thinks"] * is_fitted * (0.4 if kind == "knowledge" else 1)
            strength += assumed["coder_log_odds"] * is_coder * (1 if kind == "code" else -0.5)
            tag["offsets"][kind] = tag["offsets"].get(kind, tag["offsets"][""]) + strength


def _upgrade(linear: _Json, target: Target) -> None:
    fitted, assumed = linear["prior"]["fitted"], linear["prior"]["assumed"]
    assumed["foreign_log_odds"] = 0.0
    for skill in (*fitted["skill"].values(), *assumed["skill"].values()):
        skill |= {"level": skill["at_8b"], "slope": 0.0}
    for tag in linear["tags"]:
        tag["traits"] = tag["traits"][:2]
    # The model was trained on prompts of the narrower kinds under the broader one's name.
    tables = [fitted["skill"], fitted["constrained_tokens"], assumed["skill"], assumed["free_tokens"]]
    for kind, broader in BROADER_KIND.items():
        for table in (*tables, *(tag["offsets"] for tag in linear["tags"])):
            if broader in table:
                table[kind] = table[broader]
        # Labels of plain questions say nothing of calling tools.
        if broader in linear["kinds"] and (kind, target) != ("tools", "accuracy"):
            linear["kinds"].append(kind)


def _doublings(billions: float, bend: float) -> float:
    """Of size above 8B. With a bend, each counted for less than the one before, from 2B to 72B."""
    if not bend:
        return math.log2(billions / 8)
    measured = min(max(billions, 2.0), 72.0)
    worth = float((measured / 8) ** -bend)
    return (1 - worth) / (bend * math.log(2)) + min(worth, 1) * math.log2(billions / measured)
