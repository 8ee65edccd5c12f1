"""The registry's labels, each under the name of the run that gave it: an import, a profile run or feedback."""

import re
import time
from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

from lmedge_config.model_names import tag_key
from lmedge_proxy.registry.store import RUN, TraceStore

MOST_RUN_CHARS = 100
_FEEDBACK = "feedback"
_IMPORT = re.compile(r"import-\d{8}-\d{6}-(.+)")
_MOST_FILE_CHARS = MOST_RUN_CHARS - len("import-20250101-120000-")
# The profiler knows a tag by its digest, or failing that by its name.
_PROFILED_AS = "coalesce(nullif(json_extract(body, '$.tag.digest'), ''), model)"


class Label(NamedTuple):
    id: str
    seq: int  # of its trace
    created: float  # of its trace
    tag: str
    run: str
    correct: bool
    maybe_shared: bool  # with other replicas, which a label that was imported with its trace never is
    profiled_as: str | None  # for an answer to the profiler


def stored_labels(store: TraceStore) -> list[Label]:
    """The last to be given comes last."""
    rows = store.columns(
        f"coalesce(label_seq, seq), id, seq, created, model, correct, label_writer IS NOT NULL, source, writer, {RUN},"
        f" CASE source WHEN 'profile' THEN {_PROFILED_AS} END",
        "correct IS NOT NULL",
    )
    labels = []
    for _, id_, seq, created, model, correct, came_later, source, writer, run, profiled_as in sorted(rows):
        tag, run = tag_key(model) if model else "", run or _unnamed_run(source, writer, came_later)
        maybe_shared = bool(came_later) or source != "import"
        labels.append(Label(id_, seq, created, tag, run, bool(correct), maybe_shared, profiled_as))
    return labels


def profiled_digests(store: TraceStore, tag: str) -> set[str]:
    """What the profiler's progress calls a tag. An answer that could not be graded has an entry but no label."""
    rows = store.columns(f"DISTINCT model, {_PROFILED_AS}", "source = 'profile' AND model IS NOT NULL")
    return {digest for model, digest in rows if tag_key(model) == tag}


def new_import_run(store: TraceStore, file: PurePath, now: float) -> str:
    """A name that no label has yet. If the file was imported within the same second, the next second is taken."""
    while True:
        run = f"import-{time.strftime('%Y%m%d-%H%M%S', time.localtime(now))}-{_file_part(file)}"
        if not any(store.scan(f"correct IS NOT NULL AND {RUN} = ?", [run])):
            return run
        now += 1


def runs_called(name: str, runs: Collection[str]) -> list[str]:
    """The run of this name, or else every import of a file of this name."""
    if name in runs:
        return [name]
    file = _file_part(PurePath(name))
    return sorted(run for run in runs if (parts := _IMPORT.fullmatch(run)) and parts[1] == file)


def _unnamed_run(source: str, writer: int, came_later: bool) -> str:
    """A label without a run is grouped by the process that wrote its trace: one import, or one life of a server."""
    if source == "profile" or (source == "import" and not came_later):
        return f"{source}-{writer % 2**32:08x}"
    return _FEEDBACK


def _file_part(file: PurePath) -> str:
    """The file's name in characters that need no quoting in a shell."""
    return re.sub(r"[^\w.+-]+", "_", file.name)[-_MOST_FILE_CHARS:]
