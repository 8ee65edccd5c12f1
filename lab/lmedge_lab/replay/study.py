"""From a registry to the findings of `lmedge report`."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import cast, get_args

from msgspec.structs import replace

from lmedge_config.schema import PolicyName, Routing
from lmedge_lab.replay import wording
from lmedge_lab.replay.advice import Scope, advise
from lmedge_lab.replay.baseline import baseline_of
from lmedge_lab.replay.brief import FEWEST_REQUESTS, Brief
from lmedge_lab.replay.cluster import MeasuredNode, measured_nodes
from lmedge_lab.replay.findings import Findings, Times, Verdict
from lmedge_lab.replay.history import History, read_history
from lmedge_lab.replay.observed import answerers, time_spent
from lmedge_lab.replay.requests import Request, holdings_of, requests_of
from lmedge_lab.replay.rivals import behind_balancer, best_single_node

# A trace does not name its kind of server, but only Ollama's backend writes a tag's weights as HASH+SIZE+QUANTIZATION.
_OLLAMAS_WEIGHTS = re.compile(r"[0-9a-f]{12}\+")


def study(brief: Brief) -> Findings:
    """Raises RegistryError if the registry cannot be read."""
    history = read_history(Path(brief.data_dir), brief.since, brief.until, brief.requests)
    timed = [ran for ran in history.traffic if ran.is_timed]
    found = Findings(
        verdict="too_few",
        requests=len(timed),
        requests_needed=FEWEST_REQUESTS,
        latest_only=history.is_cut,
        left_out=dict(sorted(history.left_out.items())),
    )
    if len(timed) >= FEWEST_REQUESTS:
        found.first_at, found.last_at = timed[0].created, timed[-1].created
        found.observed = Times.of([ran.observations.total_s for ran in timed])
        found.time_spent, found.models = time_spent(timed), answerers(timed)
        _add_replays(found, history, brief)
        found.verdict = _verdict(found)
    found.answer = wording.answer(found)
    return found


def _add_replays(found: Findings, history: History, brief: Brief) -> None:
    holdings = holdings_of(history)
    requests = requests_of(history, holdings)
    nodes = measured_nodes(history, requests, holdings, brief)
    found.model_choices = sum(request.ran.is_timed and len(request.predictions) > 1 for request in requests)
    policy = Counter(ran.placement.policy for ran in history.traffic).most_common(1)[0][0]
    routing = _replayable(brief.routing, policy)
    # Settings that name none of the nodes are not those of the server that wrote the traces.
    named = brief.nodes if any(node.facts for node in nodes) else ()
    listed = {*holdings, *(facts.name for facts in named if not facts.dns)}
    unmeasured = sorted(listed - {node.name for node in nodes} - history.embedding_nodes)
    found.notes = wording.notes(policy, routing.policy, unmeasured)
    if baseline := baseline_of(requests, nodes, routing):
        found.replay = baseline.match
        found.single_node, found.least_connections = best_single_node(baseline), behind_balancer(baseline)
        current = [node for node in nodes if (node.facts or not named) and node.name not in brief.drained]
        scope = _scope(history, current, requests)
        kept = {node.name: node.facts.keep_loaded for node in baseline.nodes if node.facts}
        found.advice = [
            wording.in_words(each, baseline.match, kept.get(each.node, ())) for each in advise(baseline, scope)
        ]
        unsized = [node.name for node in current if _may_hold_more(node, scope)]
        found.notes += wording.memory_notes(unsized)


def _replayable(routing: Routing, policy: str) -> Routing:
    """The solver of `bilp` would take hours, so the paper's heuristic for the same problem stands in."""
    known = policy if policy in get_args(PolicyName) else routing.policy
    return replace(routing, policy=cast(PolicyName, "paper" if known == "bilp" else known))


def _scope(history: History, nodes: Sequence[MeasuredNode], requests: Sequence[Request]) -> Scope:
    traces = (*history.earlier, *history.chores, *history.traffic)
    on_ollama = [ran for ran in traces if _OLLAMAS_WEIGHTS.match(ran.tag.weights)]
    asked = {key for request in requests for key in request.accepted}
    pullable = {ran.tag.key for ran in on_ollama} & asked & nodes[0].catalog.keys() if nodes else set()
    return Scope({node.name for node in nodes}, {ran.node for ran in on_ollama}, pullable, history.embedding_nodes)


def _may_hold_more(node: MeasuredNode, scope: Scope) -> bool:
    """Whether a pull was passed over only because the node's memory is not known."""
    if node.name not in scope.ollamas or (node.facts and node.facts.memory_gb):
        return False
    lacking = set(scope.pullable) - {tag.name for tag in node.machine.tags}
    return any(node.memory_bytes(node.catalog[key]) > node.sure_bytes for key in lacking)


def _verdict(found: Findings) -> Verdict:
    rivals = [rival for rival in (found.single_node, found.least_connections) if rival]
    if not (found.replay and rivals) or found.replay.quality == "poor":
        return "unclear"
    standings = {rival.standing for rival in rivals if rival.like_for_like}
    return "slower" if "quicker" in standings else "no_gain" if "same" in standings else "helped"
