"""What `lmedge train --json` prints. Its names are public, so they are identifiers and not the tables' headings."""

import math
import re
from collections.abc import Mapping
from typing import Any

from msgspec.structs import asdict

from lmedge_predictors.training.trainer import Result


def as_data(result: Result) -> dict[str, Any]:
    return asdict(result) | {
        "decision": _identifier(result.decision),
        "measures": {_identifier(method): _figures(found) for method, found in result.measures.items()},
        "importances": _figures(result.importances),
        "reliability": [{"predicted": said, "observed": was, "rows": rows} for said, was, rows in result.reliability],
    }


def _figures(found: Mapping[str, float]) -> dict[str, float | None]:
    """A measure that cannot be computed is NaN, which JSON lacks."""
    return {_identifier(name): value if math.isfinite(value) else None for name, value in found.items()}


def _identifier(words: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", words.lower().replace("²", "2")))
