"""Makes a job's ticket: resolves the model's name, predicts, and sees how the candidates stand."""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from lmedge_config.model_names import Selection
from lmedge_config.overrules import matching
from lmedge_config.schema import Routing
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.features.prefixes import Prefix, prefixes_of
from lmedge_predictors.features.signature import text_hash
from lmedge_predictors.predictor import Predictions, Predictor
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import invalid, shown
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.lifecycle.background_tasks import trim_background_task
from lmedge_proxy.lifecycle.capabilities import capabilities_for, offers_tools
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.shortening import drop_oldest
from lmedge_router.costing.assessment import Assessment, Rejection, surely_allows
from lmedge_router.plan import assess
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import NO_NAMES, Ticket

_MAX_SHORTENINGS = 8
# A prompt is refused only if this share of its estimated length is too long. Near the limit, the node's count decides.
_LEAST_SHARE_OF_ESTIMATE = 0.75


class Admitted:
    """It holds only until the cluster next changes. Most tickets are first assessed by their epoch, all together."""

    def __init__(self, ticket: Ticket, cluster: Cluster) -> None:
        self.ticket, self._view = ticket, cluster.view()
        self.assessed: Assessment | None = None  # if anything has needed it yet

    @property
    def assessment(self) -> Assessment:
        self.assessed = self.assessed or assess(self.ticket, self._view)
        return self.assessed

    @property
    def has_candidate(self) -> bool:
        return surely_allows(self.ticket, self._view.candidates) or bool(self.assessment.allowed.any())

    def is_loaded(self) -> bool:
        """Whether the model of some allowed candidate is."""
        return bool((self.assessment.allowed & (self._view.candidates.resident_window > 0)).any())


class Admission:
    def __init__(self, cluster: Cluster, predictor: Predictor) -> None:
        self.cluster = cluster
        self.predictor = predictor

    @property
    def _routing(self) -> Routing:
        return self.cluster.settings.routing

    def admit(self, job: Job, avoid: Iterable[str] = ()) -> Admitted:
        """Raises if the request names nothing that exists. The assessment may still allow no candidate."""
        selection = Selection((job.tag,)) if job.tag and job.written_tokens else self._selection(job)
        trim_background_task(job, self._routing.task_tokens)
        for _ in range(_MAX_SHORTENINGS):
            admitted = Admitted(self._ticket(job, selection, frozenset(avoid)), self.cluster)
            if job.written_tokens or not self.drops_turns(job.request) or not _shorten(job, admitted):
                break
        return admitted

    def predict(self, job: Job, tags: Sequence[Tag]) -> Predictions:
        """Ratings depend on `routing.like` and on the cluster's tags. The predictor acts only on a change."""
        self.predictor.rate_like(self._routing.like)
        self.predictor.accuracy.offer(self.cluster.tags)
        return self.predictor.predict(job.request, job.features, tags)

    def drops_turns(self, request: ChatRequest) -> bool:
        """Whether a conversation that fits no window is shortened. The setting, if there is one, decides."""
        return self._routing.overflow == "drop_oldest" if self._routing.overflow else request.may_drop_turns

    def check_node(self, pinned: str | None) -> None:
        if pinned and pinned not in self.cluster.nodes:
            raise invalid("lmedge.node", f"is {shown(pinned)}, but the nodes are {', '.join(self.cluster.nodes)}")

    def _selection(self, job: Job) -> Selection:
        self.check_node(job.request.preferences.node)
        allowed = AllowedModels(self.cluster, job.client.models)
        completion = job.request.completion
        selection = allowed.select(job.request.model, for_gap=bool(completion and completion.suffix))
        if selection is None:
            raise allowed.refusal(job.request.model)
        if not (completion and completion.context) or len(selection.tags) == 1:
            return selection
        tag = self.cluster.history.conversations.tag_of_context(completion.context)
        if tag not in selection.tags:
            raise invalid("context", "holds one model's tokens: set model to the one that its reply named")
        return Selection((tag,))

    def _ticket(self, job: Job, selection: Selection, avoid: frozenset[str]) -> Ticket:
        request, preferences, tags = job.request, job.request.preferences, self.cluster.tags
        pool = [tags[key] for key in selection.tags]
        if offers_tools(request, self._routing.optional_tools) and not job.is_background_task:
            job.features = replace(job.features, kind="tools")
        predictions = self.predict(job, pool)
        least_tokens = _LEAST_SHARE_OF_ESTIMATE * min(job.features.prompt_tokens, *predictions.prompt_tokens)
        if job.counted_tokens or job.written_tokens:
            least_tokens = job.counted_tokens or least_tokens + job.written_tokens
            counts = (max(tokens + job.written_tokens, job.counted_tokens) for tokens in predictions.prompt_tokens)
            predictions = replace(predictions, prompt_tokens=tuple(counts))
        if (completion := request.completion) and (completion.template or completion.context):
            # Only Ollama takes these.
            avoid |= {name for name, node in self.cluster.nodes.items() if node.listing.is_of_other_server}
        is_named = self.cluster.names.target(request.model) in tags
        wanted = capabilities_for(request, self._routing.optional_tools, pool, is_named)
        prefixes = () if request.load_only else prefixes_of(request)
        background = preferences.priority == "background"
        job.tickets += 1
        return Ticket(
            id=f"{job.id}/{job.tickets}",
            arrival=job.arrival,
            predictions=predictions,
            theta=next(t for t in (preferences.theta, selection.theta, self._routing.theta) if t is not None),
            prompt_bytes=job.features.prompt_bytes,
            priority=preferences.priority or "interactive",
            owner=job.owner,
            user=text_hash(preferences.user or job.client.address),
            needs=wanted.needs,
            wishes=wanted.wishes,
            max_tokens=request.max_tokens,
            min_window=request.min_window or 0,
            least_tokens=least_tokens,
            deadline=job.deadline,
            max_theta=preferences.max_theta or 0.0,
            node=preferences.node,
            tag=job.tag or self._tag_that_called(request, prefixes, selection),
            prefixes=prefixes,
            avoid=avoid or NO_NAMES,
            # A preemptible answer is held back until it is whole, which would not suit a long one that is streamed.
            preemptible=background and not job.must_finish and (job.is_background_task or not job.streamed),
            preferred_tags=matching(selection.tags, self._routing.prefer.get(job.features.kind, ())) or NO_NAMES,
            avoided_tags=matching(selection.tags, self._routing.avoid.get(job.features.kind, ())) or NO_NAMES,
        )

    def _tag_that_called(self, request: ChatRequest, prefixes: tuple[Prefix, ...], selection: Selection) -> str | None:
        last = next((message for message in reversed(request.messages) if message.role == "assistant"), None)
        if last is None or not last.tool_calls:
            return None
        tag = self.cluster.history.conversations.tag_that_called((call.id for call in last.tool_calls), prefixes)
        # A client that now names another model has chosen to change. If the tag was removed, the reply gets a note.
        return None if tag in self.cluster.tags and tag not in selection.tags else tag


def _shorten(job: Job, admitted: Admitted) -> bool:
    """Drops the oldest turns if length is all that stands in the way. Returns whether any went."""
    if admitted.has_candidate:
        return False
    assessment = admitted.assessment
    too_long = np.flatnonzero(assessment.rejection(0) == Rejection.CONTEXT)
    if not too_long.size:
        return False
    windows, demands = assessment.windows, assessment.demands
    prompt_tokens = demands.by_row(demands.prompt_tokens[0])
    excess = (prompt_tokens + demands.by_row(windows.room[0]) - windows.largest) / prompt_tokens
    kept = drop_oldest(job.request.messages, excess[too_long].min())
    if len(kept) == len(job.request.messages):
        return False
    job.dropped_messages += len(job.request.messages) - len(kept)
    job.request = replace(job.request, messages=kept)
    before, job.features = job.features, extract_features(job.request)
    job.counted_tokens *= (job.features.prompt_tokens + before.tool_tokens) / (
        before.prompt_tokens + before.tool_tokens + 1
    )
    return True
