"""Says in plain words what a profile or a training changed in where `auto` sends prompts."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from lmedge.terminal import say
from lmedge_config.kinds import KINDS, Kind
from lmedge_config.model_names import matches
from lmedge_config.overrules import matching
from lmedge_config.schema import Routing
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import probability
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.store import Trained
from lmedge_predictors.training.choice import smallest_within_theta
from lmedge_proxy.model_ratings import Route, ordinary_job

_PROMPTS_PER_KIND = 300
_LEAST_SHIFT = 0.02


def say_changes(changes: Sequence[str]) -> None:
    say("What changed in routing:" if changes else "Nothing changed in routing: `auto` trusts the same tags.", "bold")
    for change in changes:
        say(f"  {change}")


def changes_of_route(before: Mapping[Kind, Route], after: Mapping[Kind, Route]) -> Iterator[str]:
    """Which of the good-enough tags is the quickest changes from moment to moment, so that is left out."""
    for kind, new in after.items():
        old, parts = before.get(kind, new), []
        if new.best and old.best and new.best != old.best:
            parts.append(f"{new.best} is now rated best, in place of {old.best}")
        if gained := [tag for tag in new.eligible if tag not in (*old.eligible, new.best)]:
            parts.append(f"auto may now also use {', '.join(gained)}")
        if lost := [tag for tag in old.eligible if tag not in new.eligible]:
            parts.append(f"auto no longer uses {', '.join(lost)}")
        if parts:
            yield f"For {kind}, {'; '.join(parts)}."


def shifts_from_training(
    rows: Sequence[Observation], before: Trained | None, after: Trained | None, routing: Routing
) -> list[str]:
    """On the latest stored prompts, if each took the smallest tag within θ among those in the registry.

    A kind that has no stored prompt is tried on an ordinary one.
    """
    if before is after:
        return []
    tags = [tag for tag in {row.tag.key: row.tag for row in rows}.values() if not matches(tag.key, routing.exclude)]
    prompts: dict[Kind, dict[str, Features]] = defaultdict(dict)
    for row in reversed(rows):
        if len(own := prompts[row.features.kind]) < _PROMPTS_PER_KIND:
            own[row.features.prompt_hash] = row.features
    predictors, shifts = [_predictor(model, rows, routing) for model in (before, after)], []
    for kind in KINDS:
        asked = list(prompts[kind].values()) or [ordinary_job(kind).features]
        if pool := _pool(tags, kind, routing):
            old, new = (Counter(_choice(each, one, pool, routing.theta) for one in asked) for each in predictors)
            parts = [
                f"{tag.name} now gets {new[tag] / len(asked):.0%} of prompts (it got {old[tag] / len(asked):.0%})"
                for tag in sorted(pool, key=lambda tag: old[tag] - new[tag])
                if abs(new[tag] - old[tag]) >= _LEAST_SHIFT * len(asked)
            ]
            shifts += [f"For {kind}, {'; '.join(parts)}."] if parts else []
    return shifts


def _predictor(model: Trained | None, rows: Sequence[Observation], routing: Routing) -> Predictor:
    predictor = Predictor()
    predictor.rate_like(routing.like)
    predictor.install("accuracy", predictor.prepare("accuracy", model, rows))
    return predictor


def _pool(tags: list[Tag], kind: Kind, routing: Routing) -> list[Tag]:
    keys = [tag.key for tag in tags]
    avoided, preferred = (matching(keys, setting.get(kind, ())) for setting in (routing.avoid, routing.prefer))
    tags = [tag for tag in tags if tag.key not in avoided] or tags
    return [tag for tag in tags if tag.key in preferred] or tags


def _choice(predictor: Predictor, features: Features, pool: list[Tag], theta: float) -> Tag:
    log_odds = predictor.accuracy.predict(features, tuple((tag, tag.thinks(None)) for tag in pool)).log_odds
    return pool[smallest_within_theta(list(map(probability, log_odds)), [tag.read_gb for tag in pool], theta)]
