import asyncio

import pytest

from lmedge_proxy.api.sockets.watch import Watch
from tests.rig import until
from tests.wire.raw import RawClient


@pytest.fixture
def connect(stack):
    async def start(server, data=b""):
        client = RawClient(server.url)
        stack.callback(client.socket.close)
        await client.send(data)
        return client

    return start


class HandWoundWatch:
    """The server's own watch, whose rounds the test makes: one a second, against a `slow_client_s` of 60."""

    def pass_s(self, seconds):
        for _ in range(seconds):
            self.real.make_round(1, 60)

    async def server_side(self, client, condition=lambda _: True):
        def find():
            return next((c for c in self.real._connections if c.client == client.socket.getsockname()), None)

        await until(lambda: hasattr(self, "real"))
        return await until(lambda: (found := find()) and condition(found) and found)


@pytest.fixture
def watch(monkeypatch):
    wound = HandWoundWatch()

    async def run(real):
        wound.real = real
        await asyncio.Future()

    monkeypatch.setattr(Watch, "run", run)
    return wound
