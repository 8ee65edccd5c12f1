"""Works out what goes when a tag, a run or everything is forgotten."""

from collections.abc import Collection
from dataclasses import dataclass

from lmedge.failure import CommandError
from lmedge.forgetting.holdings import Holdings, digests_of
from lmedge_config.model_names import tag_key
from lmedge_lab.profiler.progress import Graded
from lmedge_proxy.registry.runs import Label, runs_called


@dataclass(frozen=True)
class Choice:
    labels: list[Label]
    graded: list[Graded]
    removes_model: bool
    runs: list[str]  # those that the given name stands for

    @property
    def is_empty(self) -> bool:
        return not (self.labels or self.graded or self.removes_model)


def choose(held: Holdings, tag: str | None, run: str | None) -> Choice:
    """With neither a tag nor a run, everything goes."""
    labels, graded, runs = held.labels, held.graded, []
    if tag is not None:
        key = tag_key(tag)
        labels = [label for label in labels if label.tag == key]
        digests = digests_of(held.data_dir, key) if graded else set()
        graded = [entry for entry in graded if entry.digest in digests]
        if not (labels or graded or key in held.model_tags):
            tags = {label.tag for label in held.labels} | held.model_tags
            raise _unknown(held, f"the tag {tag!r}", "tags", tags)
    if run is not None:
        named = {entry.run for entry in held.graded}
        known = ({label.run for label in held.labels} | named) - {""}
        if not (runs := runs_called(run, known)):
            raise _unknown(held, f"a run or an imported file {run!r}", "runs", known)
        labels = [label for label in labels if label.run in runs]
        # An entry that names no run can only be matched by its tag.
        unnamed = {label.profiled_as for label in labels if label.run.startswith("profile-") and label.run not in named}
        graded = [entry for entry in graded if (entry.run in runs if entry.run else entry.digest in unnamed)]
    # A model outlives the labels that it learned from, once their traces are pruned.
    model_knows = run is None and (tag is None or tag_key(tag) in held.model_tags)
    return Choice(labels, graded, held.has_model and (bool(labels) or model_knows), runs)


def _unknown(held: Holdings, wanted: str, plural: str, known: Collection[str]) -> CommandError:
    # Names are other people's text, and `repr` escapes their control codes.
    names = ", ".join(map(repr, sorted(filter(None, known))))
    rest = f"These {plural} have some: {names}." if names else "It has none at all. Another folder needs --data-dir."
    return CommandError(f"{held.data_dir} has no labels of {wanted}. {rest}")
