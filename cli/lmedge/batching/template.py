"""A prompt with places for a row's cells, each written as `{column}` or `{{column}}`.

Braces around anything that cannot be a column's name are text, so a prompt can show an example of JSON as it is.
"""

import json
import re
from collections.abc import Mapping

from lmedge_config.tables.records import column_key

_NAME = r"""[^\W][^{}"':,\n\r]{0,80}?"""
_PLACE = re.compile(rf"\{{\{{ *({_NAME}) *\}}\}}|\{{ *({_NAME}) *\}}")


class Template:
    def __init__(self, text: str) -> None:
        self.text = text
        self.columns = tuple(dict.fromkeys(map(_column, _PLACE.finditer(text))))

    def filled(self, cells: Mapping[str, object]) -> str:
        """It is filled in one pass, so braces in a cell stay text."""
        return _PLACE.sub(lambda place: as_text(cells[_column(place)]), self.text)


def as_text(value: object) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, ensure_ascii=False)


def _column(place: re.Match[str]) -> str:
    return column_key(place[1] or place[2])
