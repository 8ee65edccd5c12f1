"""`lmedge models`."""

from lmedge.running_server import RunningServer
from lmedge.terminal import print_json, print_table, say
from lmedge.views import rough_percents
from lmedge_config.kinds import KINDS
from lmedge_proxy.model_ratings import ModelRatings, RatedModel, Rating, Route

_RELATIONS = {
    "same": "{}",
    "other_size": "another size of {}",
    "newer": "a newer version of {}",
    "similar": "probably {}",
    "unknown": "not recognised: rated by its size and likely age",
}
_CLUES = {"file": ", by its file's names", "architecture": ", by its architecture and size"}


def run_models(server: RunningServer, as_json: bool) -> None:
    found = server.ask("/lmedge/v1/models", ModelRatings)
    if as_json:
        print_json(found)
        return
    for fault in found.faults:
        say(fault, "red")
    if not found.models:
        say("No node has listed a chat model. Add one, as with `ollama pull llama3.2`.")
        return
    print_table(("tag", ">size", "quantization", "recognised as"), map(_description, found.models))
    say("\nChance of a good answer to an ordinary prompt, in percent", "bold")
    rows = [(model.model, *(_figure(model.ratings.get(kind)) for kind in KINDS)) for model in found.models]
    print_table(("tag", *(f">{kind}" for kind in KINDS)), rows)
    say("Basis: 62m is measured here, with labels. 62p is from published results. ~50-70 is assumed.")
    say(f"\nWhere `auto` sends each kind now, with theta {found.theta:g}", "bold")
    print_table(
        ("kind", "tag", "node", "good enough, the best first"), [(k, *_route(r)) for k, r in found.auto.items()]
    )


def _description(model: RatedModel) -> tuple[str, ...]:
    if model.recognised_by == "settings":
        known = f"like {model.recognised_as}, by routing.like"
    else:
        known = _RELATIONS[model.relation].format(model.recognised_as) + _CLUES.get(model.recognised_by or "", "")
    remarks = (known, "thinks" * model.thinks, "left out of auto" * (not model.in_auto))
    return model.model, f"{model.parameters / 1e9:.3g}B", model.quantization, "; ".join(filter(None, remarks))


def _figure(rating: Rating | None) -> str:
    if rating is None:
        return "-"
    if rating.basis == "assumed":
        return "~{}-{}".format(*rough_percents(rating.accuracy_range))
    return f"{100 * rating.accuracy:.0f}{rating.basis[0]}"


def _route(route: Route) -> tuple[str, str, str]:
    return route.model or "-", route.node or "-", ", ".join(route.eligible) or "no tag can take it"
