"""Turns traces into requests that can be sent again: their arrivals, lengths, and the choices that they had."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from lmedge_lab.replay.conversations import awaited_answers, earlier_turns
from lmedge_lab.replay.filler import first_turn, later_turn
from lmedge_lab.replay.history import History, Ran
from lmedge_lab.simulation.outcomes import answer_text
from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_predictors.request import Message
from lmedge_router.ticket import CANDIDATES_KEPT, Prediction

# A trace gives the reason for a rejection only in words. These are how costing/scoring.py begins them.
_DOWN, _UNABLE = ("the node is down", "the node is drained"), ("does not support", "needs a context window")

Holdings = Mapping[str, Collection[str]]  # the keys of each node's tags


@dataclass(frozen=True)
class Request:
    number: int
    ran: Ran
    arrival_s: float
    messages: tuple[Message, ...]
    prompt_tokens: int
    answer_tokens: int
    after: int | None  # the request whose answer its sender waited for
    predictions: dict[str, Prediction]  # what the router expected of each tag that could have answered
    accepted: frozenset[str]  # those of the tags that it found good enough
    away: frozenset[str]  # nodes that were down at the time, or did not yet hold a tag for it

    @property
    def pinned_to(self) -> str | None:
        return self.ran.node if self.ran.placement.pinned else None


def holdings_of(history: History) -> dict[str, set[str]]:
    holdings: dict[str, set[str]] = defaultdict(set)
    for ran in (*history.traffic, *history.chores):
        holdings[ran.node].add(ran.tag.key)
        for candidate in ran.placement.candidates:
            holdings[candidate.node].add(history.tag(candidate.model).key)
    return dict(holdings)


def requests_of(history: History, holdings: Holdings) -> list[Request]:
    traffic, requests = history.traffic, list[Request]()
    turns, awaited, down = earlier_turns(traffic), awaited_answers(traffic), set[str]()
    for number, ran in enumerate(traffic):
        seen, candidates = ran.observations, ran.placement.candidates
        # The node gives no counts for an answer that was cancelled.
        prompt_tokens = seen.prompt_tokens or ran.features.prompt_tokens + ran.features.tool_tokens
        answer_tokens = max(seen.response_tokens or round(seen.response_bytes / BYTES_PER_TOKEN), 1)
        if number in turns:
            before = requests[turns[number]]
            answer = answer_text(before.number, before.answer_tokens)
            messages = later_turn(before.messages, answer, ran.features, prompt_tokens)
        else:
            messages = first_turn(ran.features, prompt_tokens)

        able = [(history.tag(c.model).key, c) for c in candidates if not (c.rejected or "").startswith(_UNABLE)]
        predictions = {key: candidate.predictions for key, candidate in reversed(able)}
        predictions.setdefault(ran.tag.key, Prediction(0, 1, 0, 0, answer_tokens))
        accepted = frozenset({ran.tag.key, *(key for key, candidate in able if not candidate.rejected)})
        listed = {candidate.node for candidate in candidates}
        down = (down - listed) | {each.node for each in candidates if (each.rejected or "").startswith(_DOWN)}
        away = set(down)
        # A list of candidates that is shorter than a trace can keep is the whole of them.
        if len(candidates) < CANDIDATES_KEPT and not ran.placement.pinned:
            away |= {node for node, keys in holdings.items() if node not in listed and not accepted.isdisjoint(keys)}
        after = turns.get(number, awaited.get(number))
        requests.append(
            Request(
                number, ran, ran.created - traffic[0].created, messages, prompt_tokens, answer_tokens, after,
                predictions, accepted, frozenset(away - {ran.node}),
            )
        )  # fmt: skip
    return requests
