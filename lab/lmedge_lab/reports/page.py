"""The parts that reports are made of. Whatever is passed as text is escaped."""

from collections.abc import Container, Iterable, Mapping, Sequence
from html import escape

_STYLE = """
:root { color-scheme: light dark; --line: #8884; --mark: #2f7ed8; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, h3, p, li { overflow-wrap: anywhere; } .lead { font-size: 1.15rem; }
h2 { margin: 2.5rem 0 0; } h3 { font-size: 1rem; margin: 1.5rem 0 .4rem; }
.scrolls { overflow-x: auto; } .beside { display: flex; flex-wrap: wrap; gap: 0 3rem; }
.beside > div { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid var(--line); }
tr > :first-child { text-align: left; padding-left: 0; } .marked { font-weight: 700; }
.bars td { border: 0; padding-block: .05rem; } .bars td:nth-child(2) { width: 12rem; padding: 0; }
.bar { height: .8rem; background: var(--mark); }
svg { width: 300px; max-width: 100%; font-size: 12px; } svg text { fill: currentColor; } circle { fill: var(--mark); }
@media (max-width: 40rem) {
  body { margin-block: 1rem; } h1 { font-size: 1.5rem; } h2 { font-size: 1.25rem; }
  tr > :first-child { overflow-wrap: anywhere; white-space: normal; }
  .bars td { padding-inline: .4rem 0; } .bars td:first-child { padding: 0 .4rem 0 0; }
  .bars td:nth-child(2) { width: 6rem; }
  .stacks, .stacks tbody { display: block; } .stacks tr:first-child { display: none; }
  .stacks tr {
    display: grid; grid-template-columns: repeat(auto-fill, minmax(4.8rem, 1fr)); gap: .2rem .4rem;
    padding: .5rem 0; border-bottom: 1px solid var(--line);
  }
  .stacks td { padding: 0; border: 0; text-align: left; white-space: normal; overflow-wrap: anywhere; }
  .stacks td:first-child { grid-column: 1 / -1; }
  .stacks td::before { content: attr(data-label) ' '; font-size: 12px; font-weight: 400; opacity: .7; }
  .stacks td + td::before { display: block; }
}
"""
# On a phone, each row of a table with more columns than this becomes a block of labelled figures.
_MOST_PHONE_COLUMNS = 3


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>{text('h1', title)}{''.join(parts)}</html>\n"
    )


def text(element: str, content: str) -> str:
    return f"<{element}>{escape(content)}</{element}>"


def lead(result: str, remarks: str = "") -> str:
    """The sentence that a report opens with."""
    return f"<p class=lead>{text('strong', result)} {escape(remarks)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(text('li', item) for item in items)}</ul>"


def percent(share: float, digits: int = 0) -> str:
    """Only none is 0% and only all is 100%. A share that would round to either is given as a bound."""
    step = 10.0 ** -(digits + 2)
    if 0 < share < 1 and (points := float(f"{share:.{digits}%}"[:-1])) in (0, 100):
        return f">{1 - step:.{digits}%}" if points else f"<{step:.{digits}%}"
    return f"{share:.{digits}%}"


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], marked: str | None = None) -> str:
    """The rows that begin with `marked` are in bold."""
    listed = list(rows)
    return marked_table(headers, listed, {place for place, row in enumerate(listed) if row[0] == marked})


def marked_table(headers: Sequence[str], rows: Iterable[Sequence[str]], places: Container[int]) -> str:
    """The rows at those places, counted from 0, are in bold."""
    stacks = len(headers) > _MOST_PHONE_COLUMNS
    labels = [f' data-label="{escape(name)}"' * stacks for name in headers]

    def cells(row: Sequence[str]) -> str:
        return "".join(f"<td{label}>{escape(cell)}</td>" for label, cell in zip(labels, row, strict=True))

    head = "".join(text("th", name) for name in headers)
    body = "".join(f"<tr{' class=marked' * (place in places)}>{cells(row)}</tr>" for place, row in enumerate(rows))
    return f"<div class=scrolls><table{' class=stacks' * stacks}><tr>{head}</tr>{body}</table></div>"


def beside(parts: Iterable[str]) -> str:
    return f"<div class=beside>{''.join(f'<div>{part}</div>' for part in parts)}</div>"


def share_bars(shares: Mapping[str, float]) -> str:
    largest = max(shares.values())
    rows = "".join(
        f'<tr>{text("td", name)}<td><div class=bar style="width:{share / largest:.0%}"></div></td>'
        f"{text('td', percent(share, 1))}</tr>"
        for name, share in shares.items()
    )
    return f"<table class=bars>{rows}</table>"


def against_diagonal(points: Sequence[tuple[float, float, int]], across: str, up: str) -> str:
    """Points between 0 and 1 on both axes, each with the count that gives its area."""
    most = max(count for *_, count in points)
    dots = "".join(
        f'<circle cx="{50 + 240 * x:.1f}" cy="{250 - 240 * y:.1f}" r="{2 + 6 * (count / most) ** 0.5:.1f}">'
        f"<title>{x:.2f}, {y:.2f}: {count} rows</title></circle>"
        for x, y, count in points
    )
    ticks = "".join(
        f'<text x="{50 + 240 * at}" y="267" text-anchor="middle">{at:g}</text>'
        f'<text x="43" y="{254 - 240 * at}" text-anchor="end">{at:g}</text>'
        for at in (0, 0.5, 1)
    )
    return (
        f'<svg viewBox="0 0 300 290" role="img" aria-label="{escape(up)} against {escape(across)}">'
        f'<path d="M50 10V250H290M50 250L290 10" fill="none" stroke="#888"/>{dots}{ticks}'
        f'<text x="170" y="285" text-anchor="middle">{escape(across)}</text>'
        f'<text transform="translate(12 130) rotate(-90)" text-anchor="middle">{escape(up)}</text></svg>'
    )
