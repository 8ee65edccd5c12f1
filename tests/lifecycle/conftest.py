import contextlib

import pytest

from tests.lifecycle.offline import Offline


@pytest.fixture
def offline():
    with contextlib.ExitStack() as running:
        yield lambda *nodes, **options: running.enter_context(Offline(*nodes, **options))
