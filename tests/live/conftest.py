"""Real Ollama and llama.cpp servers, with the tags of `models.py`."""

import contextlib
from pathlib import Path

import pytest

from lmedge_lab.benchmarks.real.nodes import link_weights
from tests.live.llama import FILE, LlamaServer
from tests.live.models import CHAT, built_models
from tests.live.servers import OllamaServer


def pytest_collection_modifyitems(items):
    """The first live test may have to download and build the models, and a user's own server may be slow."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.timeout(900))


@pytest.fixture(scope="session")
def ollama_models():
    return built_models()


@pytest.fixture(scope="session")
def ollama_url(ollama_models, tmp_path_factory):
    """A server that the tests of one process share, so its models are often loaded already."""
    # Ollama's default is three, which would unload one of the four tags again and again.
    with OllamaServer(tmp_path_factory.mktemp("ollama"), ollama_models, OLLAMA_MAX_LOADED_MODELS=4) as server:
        yield server.url


@pytest.fixture
def private_ollama(ollama_models, tmp_path_factory):
    """Starts a further `OllamaServer`, which the test may crash, stop or change. Keywords go into its environment."""
    with contextlib.ExitStack() as running:

        def start(**environment):
            return running.enter_context(OllamaServer(tmp_path_factory.mktemp("ollama"), ollama_models, **environment))

        yield start


@pytest.fixture
def weights(ollama_models, tmp_path):
    """Gives a tag's file the name that a user would have downloaded it under."""
    return lambda name=FILE, tag=CHAT: link_weights(ollama_models, tag, tmp_path / "files" / name)


@pytest.fixture
def llama(tmp_path_factory):
    """Starts a `LlamaServer` with these arguments."""
    with contextlib.ExitStack() as running:
        yield lambda *arguments: running.enter_context(LlamaServer(tmp_path_factory.mktemp("llama"), *arguments))
