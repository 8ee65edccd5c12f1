import pytest

from lmedge_router.costing import assessment
from lmedge_router.costing.assessment import in_batches
from lmedge_router.epochs import Epochs
from lmedge_router.plan import assess, plan
from lmedge_router.state.changes import Down
from tests.builders import make_cluster, make_tag, make_ticket, running
from tests.router.playing import play

M, OTHER = make_tag(), make_tag("other")


@pytest.mark.parametrize(
    ("routing", "at"),
    [
        ({}, [3, 5]),
        ({"policy": "paper"}, [10, 20]),
        ({"policy": "bilp", "epoch_s": 4}, [4, 8]),
        ({"policy": "paper", "epochs": "events"}, [3, 5]),
        ({"epochs": "fixed"}, [10, 20]),
    ],
)
def test_when_epochs_end(routing, at):
    cluster = make_cluster({"name": "a", "tags": [M], "gb_s": 100, "resident": [M]}, **routing)
    assert [p.at for p in play(cluster, [make_ticket(name, arrival=3, prompt_tokens=0) for name in "xy"])] == at


def test_a_ticket_that_passes_up_a_slot_is_looked_at_again_once_the_answer_ahead_overruns():
    cluster = make_cluster({"name": "a", "tags": [M], "gb_s": 100, "resident": [M]})
    view = cluster.view(running(cluster, make_ticket("first", prompt_tokens=0)))
    assert [Epochs(view.routing).next_at([make_ticket()], view, now) for now in (0, 3, 100)] == pytest.approx(
        [2, 4.5, 110]
    )


def test_a_deep_backlog_is_not_replanned_in_full_and_nothing_in_it_is_overlooked(monkeypatch):
    nodes = {"name": "a", "tags": [M], "gb_s": 100}, {"name": "b", "tags": [OTHER], "gb_s": 100}
    cluster, assessed = make_cluster(*nodes), []
    waiting = [*(make_ticket(str(i)) for i in range(2_000)), make_ticket("last", {"other": 1}, answer_tokens=900)]
    view, epochs = cluster.view(), Epochs(cluster.view().routing)
    epochs.due(waiting, view, 0)
    demands = assessment.Demands
    monkeypatch.setattr(
        assessment, "Demands", lambda tickets, *rest: assessed.extend(tickets) or demands(tickets, *rest)
    )
    for now in (1, 60):
        assessed.clear()
        assert {p.ticket_id for p in plan(epochs.due(waiting, view, now), view, now)} == {"0", "last"}
        assert len(assessed) < 120


def test_a_deep_backlog_shows_the_tickets_for_the_loaded_model():
    cluster = make_cluster({"name": "a", "tags": [M, OTHER], "gb_s": 100, "load_gb_s": 0.1, "resident": [OTHER]})
    waiting = [*(make_ticket(str(i)) for i in range(200)), make_ticket("warm", {"other": 1}, answer_tokens=200)]
    view = cluster.view()
    assert [p.ticket_id for p in plan(Epochs(view.routing).due(waiting, view, 0), view, 0)] == ["warm"]


def test_every_deadline_of_a_burst_is_checked_at_once():
    view = make_cluster({"name": "a", "tags": [M], "gb_s": 100, "resident": [M]}).view()
    burst = [make_ticket(str(i), deadline=7) for i in range(150)]
    assert sum(1 for _ in Epochs(view.routing).sweep(burst, view, 0)) == 147


def test_an_arrivals_assessment_is_used_again_only_while_it_holds():
    cluster, ticket = make_cluster({"name": "a", "tags": [make_tag()]}), make_ticket("t")
    assessed = assess(ticket, cluster.view())

    def is_reused(tickets):
        view = cluster.view()
        return next(in_batches(tickets, view, view.candidates.resident_window, assessed)) is assessed

    assert is_reused([ticket])
    assert plan([ticket], cluster.view(), 0, assessed) == plan([ticket], cluster.view(), 0) != []
    assert not is_reused([make_ticket("t")])
    assert not is_reused([ticket, make_ticket("u")])
    cluster.apply(cluster.nodes["a"], Down("is gone"), 0)
    assert not is_reused([ticket])
