import pytest

from tests.rig import running_rig


@pytest.fixture
def started(tmp_path):
    """A server for the length of a block, so that a test can start another on the same data folder."""
    return lambda *nodes, **settings: running_rig(tmp_path, nodes, settings)


@pytest.fixture
def replica(proxy, redis_server, tmp_path, steady_clock):
    async def start(folder, *nodes, **settings):
        return await proxy(*nodes, redis=redis_server.patient_url, data_dir=str(tmp_path / folder), **settings)

    return start
