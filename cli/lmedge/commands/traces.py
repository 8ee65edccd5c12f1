"""`lmedge traces list` and `lmedge traces show`. They read the registry's file, so no server need run."""

import contextlib
from datetime import datetime
from pathlib import Path

import msgspec

from lmedge.failure import CommandError
from lmedge.registry_file import open_registry
from lmedge.terminal import print_json, print_json_list, print_table, say, seconds
from lmedge.views import floor_in_words, print_candidates
from lmedge_config.schema import Settings
from lmedge_proxy.registry.store import FILE_NAME, TraceStore
from lmedge_proxy.registry.trace import Trace


def list_traces(
    settings: Settings, limit: int, model: str | None, node: str | None, outcome: str | None, as_json: bool
) -> None:
    with _registry(settings) as store:
        # One trace at a time, since each may have megabytes of text.
        listed = store.newest(limit, model=model, node=node, outcome=outcome) if store else ()
        found = (each.trace for each in listed)
        if as_json:
            print_json_list(found)
            return
        rows = [_row(msgspec.convert(trace, Trace)) for trace in found]
    if rows:
        print_table(("id", "arrived", "outcome", "kind", "tag", "node", ">wait s", ">total s"), rows)
    else:
        filtered = " that match" if model or node or outcome else ""
        say(f"No traces{filtered} in {settings.data_dir}. A server with another folder needs --data-dir.")


def _row(trace: Trace) -> tuple[str, ...]:
    return (
        trace.id,
        _local_time(trace),
        trace.outcome,
        trace.features.kind if trace.features else "-",
        trace.model or "-",
        trace.node or "-",
        seconds(trace.observations.wait_s),
        seconds(trace.observations.total_s),
    )


def show_trace(settings: Settings, trace_id: str, as_json: bool) -> None:
    with _registry(settings) as store:
        found = store.get(trace_id) if store else None
    if found is None:
        raise CommandError(
            f"There is no trace {trace_id!r} in {settings.data_dir}. `lmedge traces list` shows the ids."
        )
    if as_json:
        print_json(found)
    else:
        _print_trace(msgspec.convert(found, Trace))


def _print_trace(trace: Trace) -> None:
    seen = trace.observations
    say(f"{trace.id}: {trace.outcome}", "bold")
    say(f"Arrived:   {_local_time(trace)}, asking for {trace.requested_model or '-'}")
    if trace.features:
        say(f"Prompt:    {trace.features.kind}, about {trace.features.prompt_tokens} tokens")
    if tokens := trace.observations.resumed_tokens:
        say(f"Resumed:   after {tokens} tokens, whose time is part of the decoding below", "yellow")
    for failure in trace.retried:
        say(f"Retried:   {failure.message}", "yellow")
    if trace.placement and trace.predictions:
        say(f"Placed:    {trace.model} on {trace.node}, with a window of {trace.placement.window}")
        say(f"Predicted: {seconds(trace.predictions.time_s)} s on the node, {trace.predictions.response_tokens} tokens")
    if trace.outcome == "ok":
        parts = f"load {seconds(seen.load_s)}, prefill {seconds(seen.prefill_s)}, decode {seconds(seen.decode_s)}"
        say(f"Observed:  {seconds(seen.time_s)} s on the node ({parts}), {seen.response_tokens} tokens")
    say(f"Seconds:   wait {seen.wait_s:.2f}, first token {seconds(seen.first_token_s)}, total {seen.total_s:.2f}")
    if trace.correct is not None:
        run = f", from {trace.label_run}" if trace.label_run else ""
        say(f"Label:     {'right' if trace.correct else 'wrong'}{run}")
    if trace.error:
        say(f"Error:     {trace.error.status} {trace.error.code}: {trace.error.message}", "red")
    for note in trace.notes:
        say(f"Note:      {note}")
    if trace.placement:
        floor = floor_in_words(trace.placement.accuracy_floor, trace.placement.candidates)
        say(f"\nWith theta {trace.placement.theta:g}, a tag needed an accuracy of {floor}.")
        print_candidates(trace.placement.candidates)
    for message in (*(trace.prompt or ()), *filter(None, [trace.answer])):
        say(f"\n{message.role}:", "bold")
        say("\n".join(filter(None, [message.text, *(f"{c.name}({c.arguments})" for c in message.tool_calls)])))


def _registry(settings: Settings) -> contextlib.AbstractContextManager[TraceStore | None]:
    """None where there is no registry: looking must not make one."""
    data_dir = Path(settings.data_dir)
    return open_registry(data_dir) if (data_dir / FILE_NAME).exists() else contextlib.nullcontext()


def _local_time(trace: Trace) -> str:
    return datetime.fromtimestamp(trace.created).isoformat(" ", "seconds")
