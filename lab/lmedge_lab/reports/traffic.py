"""The page of `lmedge report`. It needs no script and no other file, and every name in it is escaped."""

from collections.abc import Iterator, Sequence

from lmedge_lab.replay import wording
from lmedge_lab.replay.findings import Findings, Phases, Rival, Times
from lmedge_lab.replay.wording import seconds
from lmedge_lab.reports.page import page, text

_TITLE = "Does LMEdge help?"
_STYLE = """<style>
body { max-width: 46rem; overflow-wrap: anywhere; } h2 { margin: 2.2rem 0 .5rem; }
.answer { border-left: 4px solid var(--mark); padding-left: 1rem; font-size: 1.1rem; }
.answer strong { display: block; font-size: 1.35rem; line-height: 1.3; } small { opacity: .75; font-size: .9rem; }
pre { background: #8882; padding: .4rem .7rem; margin: .4rem 0 1rem; border-radius: 4px; white-space: pre-wrap; }
ol { padding-left: 1.3rem; } li p { margin: 0; }
.line { margin: .7rem 0; } .line > p { display: flex; justify-content: space-between; gap: 1rem; margin: 0 0 .15rem; }
.line b { white-space: nowrap; font-variant-numeric: tabular-nums; } .line .bar { min-width: 1px; }
.bar.simulated { background: repeating-linear-gradient(135deg, #888 0 3px, #8885 3px 6px); }
.answer p { margin: .5rem 0; }
</style>"""
_METHOD = (
    "The replays run in LMEdge's simulator, with the recorded arrivals, prompt lengths and answer lengths, and the "
    "speeds measured on each node. A rival answers with the model that really answered wherever it holds that model, "
    "so it gets LMEdge's choice of model for nothing. Each piece of advice is simulated by itself."
)


def traffic_report(found: Findings) -> str:
    headline, *paragraphs = found.answer.split("\n")
    opening = f"<div class=answer>{text('strong', headline)}{''.join(text('p', each) for each in paragraphs)}</div>"
    return page(_TITLE, [_STYLE, opening, *_sections(found)])


def _sections(found: Findings) -> Iterator[str]:
    if not (found.observed and found.time_spent):
        return
    yield text("small", wording.period(found))
    yield text("h2", "Response times")
    yield _response_times(found, found.observed)
    yield text("p", wording.match(found))
    yield text("h2", "Where the time went")
    yield _time_spent(found.time_spent)
    yield text("h2", "Which models answered")
    for each in found.models:
        detail = f"On {each.node}. Mean {seconds(each.mean_s)}. Loads: {each.loads:,}."
        yield _line(each.model, f"{each.requests:,} of {found.requests:,}", each.requests / found.requests, detail)
    yield text("h2", "What to change")
    items = "".join(f"<li>{text('p', each.text)}{text('pre', each.command)}</li>" for each in found.advice)
    yield f"<ol>{items}</ol>" if items else text("p", wording.no_advice(found))
    yield text("h2", "How this was worked out")
    yield from (text("p", note) for note in (_METHOD, wording.left_out(found.left_out), *found.notes) if note)


def _response_times(found: Findings, observed: Times) -> str:
    rows = [("As it was, with LMEdge", observed, "")]
    if found.replay:
        rows.append(("Simulated: with LMEdge", found.replay.times, ""))
    for rival in filter(None, (found.single_node, found.least_connections)):
        name = "a least-connections balancer" if rival.node is None else f"{rival.node}, the best single node"
        rows.append(
            (f"Simulated: {name}{', serving only some' * bool(rival.unserved)}", rival.times, _shortfall(rival))
        )
    longest_s = max(times.mean_s for _, times, _ in rows)
    return "".join(
        _line(
            name,
            f"mean {seconds(times.mean_s)}",
            times.mean_s / (longest_s or 1),
            f"Half within {seconds(times.median_s)}, 95% within {seconds(times.p95_s)}.{shortfall}",
            is_simulated=times is not observed,
        )
        for name, times, shortfall in rows
    )


def _shortfall(rival: Rival) -> str:
    counts: Sequence[tuple[int, str]] = (
        (rival.unserved, "not served, for lack of the model or with the node down"),
        (rival.other_model - rival.weaker_model, "answered by another model that was good enough"),
        (rival.weaker_model, "answered by a weaker model"),
    )
    rest = f" On the requests that it served, LMEdge's replay has a mean of {seconds(rival.lmedge_mean_s)}."
    return "".join(f" {count:,} {what}." for count, what in counts if count) + rest * bool(rival.unserved)


def _time_spent(phases: Phases) -> str:
    parts_s = {
        "Waiting for a node": phases.waiting_s,
        "Loading a model": phases.loading_s,
        "Reading the prompt": phases.reading_s,
        "Writing the answer": phases.writing_s,
        "Network, retries and the rest": phases.other_s,
    }
    total_s = sum(parts_s.values()) or 1
    return "".join(_line(name, f"{seconds(s)}, {s / total_s:.0%}", s / total_s) for name, s in parts_s.items())


def _line(name: str, figure: str, share: float, detail: str = "", is_simulated: bool = False) -> str:
    bar = f'<div class="bar{" simulated" * is_simulated}" style="width:{share:.1%}"></div>'
    return (
        f"<div class=line><p>{text('span', name)}{text('b', figure)}</p>{bar}{detail and text('small', detail)}</div>"
    )
