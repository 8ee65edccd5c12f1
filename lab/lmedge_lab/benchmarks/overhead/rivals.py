"""The proxies that LMEdge is compared with. Each is given one node and one tag."""

import asyncio
import contextlib
import secrets
import shutil
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path

import aiohttp
import msgspec

from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.overhead.stage import Stage
from lmedge_lab.benchmarks.processes import failure, free_port, running

RELAY, LITELLM, VLLM_ROUTER = "bare relay", "LiteLLM", "vllm-router"
_START_S = 120.0

Started = contextlib.AbstractAsyncContextManager[Endpoint]


def installed(name: str, given: Path | None) -> str | None:
    found = shutil.which(given.absolute() if given else name)
    if given and not found:
        raise BenchmarkError(f"{given} is not a program")
    return str(Path(found).absolute()) if found else None


def relay(stage: Stage) -> Started:
    port = free_port()
    return started(stage, RELAY, port, (sys.executable, "-m", f"{__package__}.relay", stage.direct.url, str(port)))


def litellm(stage: Stage, program: str) -> Started:
    port, file, model = free_port(), stage.new_folder() / "litellm.yaml", stage.direct.model
    # A model without prices is looked up again for each request, which doubles the cost.
    prices = {"input_cost_per_token": 1e-3, "output_cost_per_token": 1e-3}
    upstream = {"model": f"ollama_chat/{model}", "api_base": stage.direct.url, **prices}
    entry = {"model_name": model, "litellm_params": upstream, "model_info": prices}
    file.write_bytes(msgspec.yaml.encode({"model_list": [entry], "litellm_settings": {"telemetry": False}}))
    command = (program, "--config", str(file), "--host", "127.0.0.1", "--port", str(port), "--telemetry", "False")
    # It does not start without a key.
    key = f"sk-{secrets.token_hex(32)}"
    variables = {
        "LITELLM_MASTER_KEY": key,
        "LITELLM_LOCAL_MODEL_COST_MAP": "True",
        "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
        "LITELLM_MODE": "PRODUCTION",
        "LITELLM_LOG": "ERROR",
        # Otherwise it asks Ollama's usual port about the model.
        "OLLAMA_API_BASE": stage.direct.url,
    }
    return started(stage, LITELLM, port, command, variables, key)


def vllm_router(stage: Stage, program: str) -> Started:
    port = free_port()
    command = (
        *(program, "--worker-urls", stage.direct.url, "--policy", "round_robin", "--log-level", "error"),
        *("--host", "127.0.0.1", "--port", str(port)),
        *("--prometheus-host", "127.0.0.1", "--prometheus-port", str(free_port())),
    )
    return started(stage, VLLM_ROUTER, port, command)


@contextlib.asynccontextmanager
async def started(
    stage: Stage,
    name: str,
    port: int,
    command: Sequence[str],
    variables: Mapping[str, str] | None = None,
    key: str | None = None,
) -> AsyncIterator[Endpoint]:
    """Each of them listens only once it is ready."""
    url, log, began = f"http://127.0.0.1:{port}", stage.new_folder() / "serve.log", time.perf_counter()
    async with running(command, log, variables) as process:
        while not await _answers(stage.client.session, url):
            if process.returncode is not None or time.perf_counter() - began > _START_S:
                raise failure(name, log)
            await asyncio.sleep(0.02)
        yield Endpoint(name, url, stage.direct.model, process.pid, time.perf_counter() - began, key)


async def _answers(session: aiohttp.ClientSession, url: str) -> bool:
    try:
        async with session.get(f"{url}/liveness"):
            return True
    except aiohttp.ClientConnectionError:
        return False
