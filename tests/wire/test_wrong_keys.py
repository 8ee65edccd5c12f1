import pytest

from lmedge_proxy.api.guards import guessing
from lmedge_proxy.api.guards.guessing import WrongKeys
from tests.rig import running_rig, until
from tests.wire.raw import get, post


def test_an_addresss_guesses_share_one_queue_and_are_forgiven_with_time():
    now = 0.0
    wrong = WrongKeys(lambda: now)
    waits_s = [wrong.count("192.0.2.1") for _ in range(1_000)]
    assert waits_s == [0] * 10 + [turn / 2 for turn in range(1, 61)] + [30] * 930
    assert (wrong.count("::ffff:192.0.2.1"), wrong.count("192.0.2.2")) == (30, 0)
    now += 35
    assert [wrong.count("192.0.2.1") for _ in range(11)] == [0] * 10 + [0.5]


def test_an_ipv6_network_is_one_address_and_only_so_many_are_remembered(monkeypatch):
    monkeypatch.setattr(guessing, "_MOST_ADDRESSES", 3)
    wrong = WrongKeys(lambda: 0.0)
    assert [wrong.count(f"fe80::{number}%eth0") for number in range(11)][-1] == 0.5
    assert [wrong.count(f"2001:db8:{number}::1") for number in range(3)] == [0, 0, 0]
    assert wrong.count("fe80::1") == 0


@pytest.fixture
def settings(monkeypatch):
    """A wrong key past the free ones waits for longer than any test lasts."""
    for name in ("_TURN_S", "_LONGEST_WAIT_S"):
        monkeypatch.setattr(guessing, name, 1e6)
    keys = [{"name": "me", "key": "right"}]
    return {"keys": keys, "access": {"metrics_key": "scraper"}, "timeouts": {"drain_s": 1_000}}


async def test_wrong_keys_wait_while_a_right_one_or_none_does_not(settings, watch, node, connect, tmp_path):
    async with running_rig(tmp_path, [await node("llama3.2:3b")], settings) as rig:
        for _ in range(10):
            assert (await rig.post(headers={"x-api-key": "wrong"})).status_code == 401
        guesses = [post("Authorization: Bearer a"), get("/api/tags", "x-api-key: b"), get("/metrics", "x-api-key: c")]
        leaver, *stayers = clients = [await connect(rig, guess) for guess in guesses]
        sides = [await watch.server_side(client, lambda side: side._is_expendable) for client in clients]
        assert (await rig.post(headers={"x-api-key": "right"})).status_code == 200
        assert (await rig.post()).status_code == 401
        leaver.socket.close()
        await until(lambda: len(sides[0].tasks) == 2)
    # They did not hold up the drain either.
    assert [await client.rest() for client in stayers] == [b"", b""]


async def test_a_wrong_key_is_refused_once_its_turn_has_come(settings, node, proxy, monkeypatch):
    monkeypatch.setattr(guessing, "_FREE_GUESSES", 0)
    monkeypatch.setattr(guessing, "_TURN_S", 0.01)
    rig = await proxy(await node("llama3.2:3b"), **settings)
    assert (await rig.post(headers={"x-api-key": "wrong"})).json()["error"]["code"] == "invalid_api_key"
