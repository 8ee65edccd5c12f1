import pytest
from aiohttp.test_utils import TestServer


@pytest.fixture
def serve(stack):
    """Puts a stand-in on a loopback port."""

    async def start(standin):
        server = await stack.enter_async_context(TestServer(standin.application()))
        standin.url = f"http://127.0.0.1:{server.port}"
        return standin

    return start
