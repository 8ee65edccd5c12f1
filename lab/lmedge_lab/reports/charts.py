"""Charts for reports: points with their spread, and shaded tables. Whatever is passed as text is escaped."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape

from lmedge_lab.reports.page import percent, text

Point = tuple[float, float, float]  # the value, and the least and the most around it

STYLE = """<style>
:root { --s0: #1f6fd0; --s1: #d9640f; --s2: #12896a; --s3: #a34fb5; --s4: #a88600; --s5: #6c7683; --s6: #cf3550; }
@media (prefers-color-scheme: dark) {
  :root { --s0: #5fa8ff; --s1: #ff9447; --s2: #3fcf9f; --s3: #d48ae6; --s4: #e3c53d; --s5: #a5aebb; --s6: #ff7088; }
}
.chart { width: 28rem; max-width: 100%; } .key { width: 14px; vertical-align: -2px; margin-right: .3rem; }
.legend span { margin-right: 1.1rem; white-space: nowrap; display: inline-block; }
th, td { padding-inline: .55rem; } td { white-space: nowrap; } .heat td + td { text-align: center; min-width: 1.9rem; }
.heat { font-size: 13px; } .heat th + th { text-align: center; padding-inline: .25rem; font-weight: 400; }
@media (max-width: 40rem) {
  .heat { font-size: 10px; } .heat td + td { min-width: 0; padding-inline: 1px; }
  .heat td:first-child { min-width: 3rem; padding-right: 2px; }
  .heat th { vertical-align: bottom; } .heat th + th { padding-inline: 0; }
  .heat th span { writing-mode: vertical-rl; rotate: 180deg; } .beside > div, .heat { width: 100%; }
  .legend span { white-space: normal; }
}
</style>"""
_COLOURS = 7
# Each series has a shape too, for those who cannot tell the colours apart.
_SHAPES = (
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "m-3.5-3.5h7v7h-7z",
    "m0-5l5 5l-5 5l-5-5z",
    "m0-5l4.5 8.5h-9z",
    "m0 5l4.5-8.5h-9z",
    "m-1.5-4.5h3v3h3v3h-3v3h-3v-3h-3v-3h3z",
)
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 440, 10, 200
_DODGE = 7
_DARKEST = 0.65


def legend(names: Sequence[str]) -> str:
    keys = (
        f'<span><svg class=key viewBox="0 0 14 14">{_marker(i, 7, 7)}</svg>{escape(name)}</span>'
        for i, name in enumerate(names)
    )
    return f"<p class=legend>{''.join(keys)}</p>"


def points(
    title: str,
    across: str,
    categories: Sequence[str],
    series: Mapping[str, Sequence[Point | None]],
    label: Callable[[float], str] = "{:g}".format,
    logarithmic: bool = False,
) -> str:
    """A line for each series over evenly spaced categories, with a whisker from each least to its most."""
    values = [value for line in series.values() for point in line if point for value in point]
    if not values:
        return ""
    logarithmic = logarithmic and min(values) > 0
    ticks = _log_ticks(min(values), max(values)) if logarithmic else _ticks(min(values), max(values))
    scale: Callable[[float], float] = math.log if logarithmic else float
    step = (_RIGHT - _LEFT) / len(categories)

    def y(value: float) -> float:
        share = (scale(value) - scale(ticks[0])) / (scale(ticks[-1]) - scale(ticks[0]))
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 1)

    parts = [f'<path d="M{_LEFT} {y(tick)}H{_RIGHT}" stroke="var(--line)"/>' for tick in ticks]
    parts += [_label(_LEFT - 6, y(tick) + 4, label(tick), "end") for tick in ticks]
    parts += [_label(_LEFT + step * (i + 0.5), _BOTTOM + 19, name) for i, name in enumerate(categories)]
    parts.append(_label((_LEFT + _RIGHT) / 2, _BOTTOM + 37, across))
    for index, (name, line) in enumerate(series.items()):
        shift = (index - (len(series) - 1) / 2) * min(_DODGE, step / (len(series) + 1))
        placed = [(round(_LEFT + step * (i + 0.5) + shift, 1), point) for i, point in enumerate(line) if point]
        stroke = f'fill="none" stroke="{_colour(index)}"'
        parts.append(f'<polyline points="{" ".join(f"{x},{y(p[0])}" for x, p in placed)}" {stroke} opacity=".5"/>')
        parts += [
            f"<g>{text('title', name + ': ' + label(_rounded(value)))}"
            f'<path d="M{x} {y(least)}V{y(most)}" {stroke} stroke-width="1.5"/>{_marker(index, x, y(value))}</g>'
            for x, (value, least, most) in placed
        ]
    heading = title + ", on a log scale" * logarithmic
    opening = f'<svg class=chart viewBox="0 0 448 244" role="img" aria-label="{escape(heading)}">'
    return f"{text('h3', heading)}{opening}{''.join(parts)}</svg>"


def heatmap(corner: str, columns: Sequence[str], rows: Mapping[str, Sequence[float]]) -> str:
    """Of shares between 0 and 1."""
    head = text("th", corner) + "".join(f"<th>{text('span', name)}</th>" for name in columns)
    body = "".join(f"<tr>{text('td', name)}{''.join(map(_shaded, shares))}</tr>" for name, shares in rows.items())
    return f"<div class=scrolls><table class=heat><tr>{head}</tr>{body}</table></div>"


def _shaded(share: float) -> str:
    return f'<td style="background:rgb(47 126 216/{share * _DARKEST:.2f})">{escape(percent(share))}</td>'


def _colour(index: int) -> str:
    return f"var(--s{index % _COLOURS})"


def _marker(index: int, x: float, y: float) -> str:
    return f'<path d="M{x} {y}{_SHAPES[index % len(_SHAPES)]}" fill="{_colour(index)}"/>'


def _label(x: float, y: float, content: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'


def _rounded(value: float) -> float:
    """A value just under 1 gets more digits, since as a share it would otherwise read as 100%."""
    short = float(f"{value:.3g}")
    return round(value, 6) if short == 1 > value else short


def _ticks(least: float, most: float) -> list[float]:
    """Round numbers that enclose the values."""
    if most - least < 1e-9:
        least, most = min(least, 0), most or 1
    rough = (most - least) / 5 or 1
    step = next(s for factor in (1, 2, 5, 10) if (s := factor * 10.0 ** math.floor(math.log10(rough))) >= rough)
    first = math.floor(least / step + 1e-9)
    return [round(i * step, 12) for i in range(first, max(math.ceil(most / step - 1e-9), first + 1) + 1)]


def _log_ticks(least: float, most: float) -> list[float]:
    factors = (1,) if most / least > 300 else (1, 2, 5)
    powers = range(math.floor(math.log10(least)) - 1, math.ceil(math.log10(most)) + 2)
    marks = [factor * 10.0**power for power in powers for factor in factors]
    low, high = max(mark for mark in marks if mark <= least), min(mark for mark in marks if mark > most)
    return [mark for mark in marks if low <= mark <= high]
