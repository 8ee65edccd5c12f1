"""A report's findings in plain words. The terminal, the page and the JSON all give the same sentences."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from lmedge_lab.replay.findings import Advice, Findings, Match, Rival

HEADLINES = {
    "helped": "LMEdge helped.",
    "no_gain": "LMEdge did not help measurably with this traffic.",
    "slower": "LMEdge did not help: it made this traffic slower.",
    "unclear": "It is not clear whether LMEdge helped.",
    "too_few": "There are too few traces to tell whether LMEdge helps.",
}
_LEFT_OUT = {
    "background": "background tasks such as titles",
    "cache": "answers from the cache",
    "cancelled": "cancelled requests",
    "embedding": "embeddings",
    "error": "failed requests",
    "import": "imported traces",
    "load": "loads",
    "other": "cloud answers or incomplete traces",
    "profile": "probes and test questions",
    "refused": "refused requests",
}
_PLAIN_IN_YAML = re.compile(r"[A-Za-z][\w./-]*:[\w.-]+")
_NAMES_SHOWN = 5
_ALIKE = 0.05


def seconds(value_s: float) -> str:
    return f"{value_s:,.{3 if value_s < 0.095 else 2 if value_s < 9.995 else 1 if value_s < 99.95 else 0}f} s"


def answer(found: Findings) -> str:
    """Its first line is the headline, and each further line a paragraph."""
    if not found.observed:
        return (
            f"{HEADLINES[found.verdict]}\nA report needs {found.requests_needed} answered chat requests, "
            f"and found {found.requests}. {left_out(found.left_out)}"
        ).strip()
    lines = [
        _headline(found),
        f"{found.requests:,} answers took {seconds(found.observed.mean_s)} on average.",
    ]
    if not found.replay:
        lines.append("The traces give no speeds to replay them with.")
    elif found.replay.quality == "poor":
        lines.append("The replay is too far from that to compare with or to advise from.")
    else:
        lines += [_against(rival) for rival in (found.single_node, found.least_connections) if rival]
        if not found.least_connections:
            lines.append("With only one node in use, there is nothing to balance.")
        if found.model_choices and found.verdict != "helped":
            lines.append(
                f"LMEdge also chose the model for {found.model_choices:,} requests, and gets no credit for it."
            )
    if lost := found.left_out.get("error", 0) + found.left_out.get("cancelled", 0):
        lines.append(f"Requests that failed or were cancelled are not counted: {lost:,}.")
    return "\n".join(lines)


def _headline(found: Findings) -> str:
    if found.verdict == "no_gain" and found.single_node and found.single_node.standing == "slower":
        return "LMEdge did better than one node alone, but did not help more than a plain balancer would have."
    return HEADLINES[found.verdict]


def _against(rival: Rival) -> str:
    where = "Behind a least-connections balancer" if rival.node is None else f"On {rival.node} alone"
    ratio = rival.times.mean_s / max(rival.lmedge_mean_s, 1e-6)
    standing = {
        "slower": f"{ratio:,.1f} times as long as" if ratio >= 1.5 else f"{ratio - 1:.0%} longer than",
        "quicker": f"{1 - ratio:.0%} less than",
        "same": "about as long as" if abs(ratio - 1) < _ALIKE else "within the replay's error of",
    }[rival.standing]
    compared = f"{seconds(rival.times.mean_s)}, {standing} LMEdge's simulated {seconds(rival.lmedge_mean_s)}"
    subject = f", {rival.unserved:,} could not have been served, and the rest" if rival.unserved else ", the answers"
    return f"{where}{subject} would have taken {compared}.{_other_models(rival)}"


def _other_models(rival: Rival) -> str:
    if not rival.other_model:
        return ""
    weaker = f", and a weaker one for {rival.weaker_model:,} of them" if rival.weaker_model else ", but no weaker one"
    return f" It would have used another model for {rival.other_model:,}{weaker}."


def match(found: Findings) -> str:
    if not (found.replay and found.observed):
        return ""
    replay = found.replay
    off = f"{abs(replay.error):.0%} {'above' if replay.error > 0 else 'below'}"
    return (
        f"The replay's match is {replay.quality}. With LMEdge it gives a mean of {seconds(replay.times.mean_s)}, "
        f"{off if abs(replay.error) >= 0.01 else 'within 1% of'} the real one, and it puts "
        f"{replay.same_node:.0%} of the requests on the node that really answered. "
        f"Differences of under {replay.margin:.0%} are not counted."
    )


def period(found: Findings) -> str:
    if found.first_at is None or found.last_at is None:
        return ""
    first, last = (f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M}" for at in (found.first_at, found.last_at))
    cut = " These are only the latest requests: --requests takes more, and --until earlier ones." * found.latest_only
    return f"From {first} to {last} UTC.{cut}"


def left_out(counts: Mapping[str, int]) -> str:
    listed = ", ".join(f"{_LEFT_OUT.get(reason, reason)} ({count:,})" for reason, count in counts.items())
    return f"Not counted: {listed}." if counts else ""


def no_advice(found: Findings) -> str:
    if not found.replay or found.replay.quality == "poor":
        return (
            "No advice is given, since the replay cannot be trusted. If the cluster has changed, try a later --since."
        )
    return "No change that was tried gains enough to be worth making."


def in_words(advice: Advice, replay: Match, kept: Sequence[str]) -> Advice:
    """`kept` is what the node's `keep_loaded` has now."""
    node, tag = shlex.quote(advice.node), advice.tag or ""
    before, after = seconds(replay.times.mean_s), seconds(advice.mean_s)
    change = f"the mean stays at {before}" if before == after else f"the mean goes from {before} to {after}"
    gain = f"In the replay {change}, {advice.gain:.0%} less."
    if advice.kind == "pull":
        text, command = f"Pull {tag} on {advice.node}. {gain}", f"lmedge pull {shlex.quote(tag)} --node {node}"
    elif advice.kind == "keep_loaded":
        text = f"Keep {tag} loaded on {advice.node}, with this as that node's line in the settings. {gain}"
        listed = (each if _PLAIN_IN_YAML.fullmatch(each) else json.dumps(each) for each in (*kept, tag))
        command = f"keep_loaded: [{', '.join(listed)}]"
    else:
        text = f"{advice.node} adds nothing to this traffic, except as a spare. In a replay without it {change}."
        command = f"lmedge drain {node}"
    return replace(advice, text=text, command=command)


def notes(policy: str, replayed_policy: str, unmeasured: Sequence[str]) -> list[str]:
    found = []
    if policy != "lmedge":
        stand_in = f", for which {replayed_policy} stands in" * (policy != replayed_policy)
        found.append(f"Most of this traffic was routed by the policy {policy}{stand_in}.")
    if unmeasured:
        found.append(
            f"No answer has come from {_some(unmeasured)}, so there is no speed to replay with. "
            "`lmedge profile` measures a node."
        )
    return found


def memory_notes(unsized: Sequence[str]) -> list[str]:
    text = f"The memory of {_some(unsized)} is not known, so no large pull was tried there. Set memory_gb for that."
    return [text] if unsized else []


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
