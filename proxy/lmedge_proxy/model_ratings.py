"""What each tag was recognised as, how it is rated for each kind of prompt, and where `auto` sends each kind."""

from msgspec import Struct
from msgspec.structs import replace

from lmedge_config.kinds import KINDS, Kind
from lmedge_config.overrules import unmatched_overrules
from lmedge_predictors.catalogue.rating import Basis
from lmedge_predictors.catalogue.recognition import Clue, Relation
from lmedge_predictors.request import ChatRequest, Message, Tool
from lmedge_predictors.tag import Tag
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.job import Job

# A rating depends on how hard the prompt is, so each kind is shown for one of ordinary difficulty.
ORDINARY_PROMPTS: dict[Kind, str] = {
    "knowledge": "Why did the Western Roman Empire fall, and what took its place?",
    "science": "How does an enzyme lower the activation energy of a chemical reaction?",
    "maths": "A shop sells 3 pens for 4 euros. How much do 18 pens cost after a discount of 15%?",
    "code": "Write a Python function that merges two sorted lists.",
    "reasoning": "Ann is taller than Bo, and Bo is taller than Cy. Does it follow logically that Cy is shortest?",
    "writing": "Write a polite email that asks my landlord to repair the heating.",
    "summary": "Summarize this report: sales fell in spring, then recovered once the new warehouse had opened.",
    "extraction": "Extract the names and dates from this text as JSON: Ann met Bo on 4 May, and Cy on 9 June.",
    "tools": "What is the weather in Oslo?",
    "chat": "Hello, how are you?",
    "background": "### Task:\nGenerate a concise title summarizing the chat history.",
}
_TOOL = Tool("get_weather", "The weather in a city", {"type": "object", "properties": {"city": {"type": "string"}}})


class Rating(Struct):
    accuracy: float
    accuracy_range: tuple[float, float]
    basis: Basis
    questions: int  # that were labelled for this tag and kind
    right: float


class RatedModel(Struct):
    model: str
    recognised_as: str | None  # the catalogue's name for it or for its closest relative
    relation: Relation
    recognised_by: Clue | None
    parameters: float
    quantization: str
    thinks: bool
    in_auto: bool
    ratings: dict[Kind, Rating]  # a tag that cannot call tools has none for them


class Route(Struct):
    """All are empty where no tag can take the kind."""

    model: str | None = None  # where a prompt would go at this moment
    node: str | None = None
    best: str | None = None
    eligible: tuple[str, ...] = ()  # the tags that are good enough, the best first


class ModelRatings(Struct):
    theta: float
    models: list[RatedModel]
    auto: dict[Kind, Route]
    faults: list[str]


def model_ratings(dispatcher: Dispatcher) -> ModelRatings:
    cluster, now = dispatcher.cluster, dispatcher.scheduler.buffer.now()
    jobs = {kind: ordinary_job(kind, now) for kind in KINDS}
    routes = {kind: _route(dispatcher, job) for kind, job in jobs.items()}
    tags = [tag for _, tag in sorted(cluster.tags.items()) if "completion" in tag.capabilities]
    pool = [tag for tag in tags if tag.key in cluster.names.general]
    ratings: dict[str, dict[Kind, Rating]] = {tag.key: {} for tag in tags}
    for kind, job in jobs.items():
        for lineup in filter(None, (pool, *([tag] for tag in tags if tag not in pool))):
            for tag, rating in zip(lineup, _ratings(dispatcher, job, lineup), strict=True):
                if kind != "tools" or "tools" in tag.capabilities:
                    ratings[tag.key][kind] = rating
    models = []
    for tag in tags:
        found = dispatcher.learner.predictor.rater.recognise(tag)
        known = found.name or None, found.relation, found.clue or None
        build = tag.parameters, tag.quantization, tag.thinks(None)
        models.append(RatedModel(tag.name, *known, *build, in_auto=tag in pool, ratings=ratings[tag.key]))
    routing = cluster.settings.routing
    faults = [f"Node {node.name} is down, so nothing is sent there." for node in cluster.nodes.values() if node.fault]
    faults += unmatched_overrules(routing, cluster.tags, cluster.names.general)
    return ModelRatings(routing.theta, models, routes, faults)


def ordinary_job(kind: Kind, now: float = 0.0) -> Job:
    request = ChatRequest("auto", (Message("user", ORDINARY_PROMPTS[kind]),), tools=(_TOOL,) * (kind == "tools"))
    job = Job("ratings", "", now, request)
    job.features = replace(job.features, kind=kind)
    return job


def _route(dispatcher: Dispatcher, job: Job) -> Route:
    try:
        admitted = dispatcher.admission.admit(job)
    except RequestError:
        return Route()
    if (row := dispatcher.scheduler.forecast(admitted.ticket).first_choice()) is None:
        return Route()
    assessment = admitted.assessment
    pairs, accuracy = assessment.candidates.pairs, assessment.accuracy[0].tolist()
    rows = sorted(assessment.allowed[0].nonzero()[0].tolist(), key=lambda each: -accuracy[each])
    eligible = tuple(dict.fromkeys(pairs[each][1].name for each in rows))
    return Route(pairs[row][1].name, pairs[row][0].name, eligible[0], eligible)


def _ratings(dispatcher: Dispatcher, job: Job, tags: list[Tag]) -> list[Rating]:
    predictor, found = dispatcher.learner.predictor, dispatcher.admission.predict(job, tags)
    scores = [predictor.accuracy.evidence.score(job.features.kind, tag, tag.thinks(job.request.think)) for tag in tags]
    return [
        Rating(round(found.accuracy[i], 3), found.accuracy_range(i), found.basis[i], own.questions, round(own.right, 1))
        for i, own in enumerate(scores)
    ]
