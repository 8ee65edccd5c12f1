"""Plays tickets through `plan`, each taking exactly its predicted time."""

from lmedge_predictors.features.prefixes import prefixes_of
from lmedge_predictors.request import ChatRequest, Message
from lmedge_router.epochs import Epochs
from lmedge_router.plan import plan
from lmedge_router.state.changes import LoadedListed, Loading, Running
from lmedge_router.state.node import Loaded
from tests.builders import make_ticket


def turn(id, *texts, **more):
    messages = tuple(Message(("user", "assistant")[i % 2], text) for i, text in enumerate(texts))
    return make_ticket(id, prefixes=prefixes_of(ChatRequest("auto", messages)), **more)


def play(cluster, tickets, holds=3):
    """The placements in order. A node keeps its `holds` latest models."""
    coming, waiting, running, started, now = sorted(tickets, key=lambda t: t.arrival), [], [], [], 0.0
    epochs = Epochs(cluster.view().routing)
    while coming or waiting or running:
        while coming and coming[0].arrival <= now:
            waiting.append(coming.pop(0))
        for done in [p for p in running if ends_at(p) <= now]:
            running.remove(done)
            _note_loaded(cluster, done, holds)
        for placement in plan(epochs.due(waiting, cluster.view(running), now), cluster.view(running), now):
            waiting = [ticket for ticket in waiting if ticket.id != placement.ticket_id]
            running.append(placement)
            started.append(placement)
            if placement.cold:
                node = cluster.nodes[placement.node]
                cluster.apply(node, Loading(node.tags[placement.tag]), 0)
        cluster.history.observe(running, now)
        later = [*map(ends_at, running), *(ticket.arrival for ticket in coming[:1])]
        now = min([*later, epochs.next_at(waiting, cluster.view(running), now)])
        assert now < 1e5, "a ticket is never placed"
    cluster.history.observe([], now)
    return started


def ends_at(placement):
    return placement.at + placement.chosen.predictions.time_s


def _note_loaded(cluster, placement, holds):
    node = cluster.nodes[placement.node]
    kept = [Loaded(r.tag, r.window, r.memory_bytes, 0) for r in node.resident.values() if r.tag != placement.tag]
    cluster.apply(node, Running(node.tags[placement.tag], placement.window, placement.pin_window), 0)
    latest = Loaded(placement.tag, placement.window, placement.chosen.predictions.memory_bytes, 0)
    cluster.apply(
        node,
        LoadedListed([loaded._replace(memory_bytes=loaded.memory_bytes or 0) for loaded in (*kept, latest)[-holds:]]),
        0,
    )
