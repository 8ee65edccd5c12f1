"""The proxies that LMEdge is compared with."""

import contextlib
import secrets
import shutil
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path

import msgspec

from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.overhead.stage import Stage
from lmedge_lab.benchmarks.processes import free_port, running, until_ready

RELAY, LITELLM, VLLM_ROUTER = "bare relay", "LiteLLM", "vllm-router"

Started = contextlib.AbstractAsyncContextManager[Endpoint]


def installed(name: str, given: Path | None) -> str | None:
    found = shutil.which(given.absolute() if given else name)
    if given and not found:
        raise BenchmarkError(f"{given} is not a program")
    return str(Path(found).absolute()) if found else None


def relay(stage: Stage) -> Started:
    port = free_port()
    return _on_stage(stage, RELAY, port, (sys.executable, "-m", f"{__package__}.relay", stage.direct.url, str(port)))


def litellm(stage: Stage, program: str) -> Started:
    direct = stage.direct
    return litellm_for(stage.new_folder(), program, "ollama_chat", [direct.model], [direct.url], {})


def litellm_for(
    folder: Path,
    program: str,
    provider: str,
    models: Sequence[str],
    urls: Sequence[str],
    routing: Mapping[str, str],
) -> Started:
    port, file = free_port(), folder / "litellm.yaml"
    # A model without prices is looked up again for each request, which doubles the cost.
    prices = {"input_cost_per_token": 1e-3, "output_cost_per_token": 1e-3}
    entries = [
        {
            "model_name": model,
            "litellm_params": {"model": f"{provider}/{model}", "api_base": url, **prices},
            "model_info": prices,
        }
        for model in models
        for url in urls
    ]
    settings = {"model_list": entries, "litellm_settings": {"telemetry": False}, "router_settings": routing}
    file.write_bytes(msgspec.yaml.encode(settings))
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
        "OLLAMA_API_BASE": urls[0],
    }
    return started(folder, Endpoint(LITELLM, f"http://127.0.0.1:{port}", models[-1], key=key), command, variables)


def vllm_router(stage: Stage, program: str) -> Started:
    port = free_port()
    command = (
        *(program, "--worker-urls", stage.direct.url, "--policy", "round_robin", "--log-level", "error"),
        *("--host", "127.0.0.1", "--port", str(port)),
        *("--prometheus-host", "127.0.0.1", "--prometheus-port", str(free_port())),
    )
    return _on_stage(stage, VLLM_ROUTER, port, command)


def _on_stage(stage: Stage, name: str, port: int, command: Sequence[str]) -> Started:
    endpoint = Endpoint(name, f"http://127.0.0.1:{port}", stage.direct.model)
    return started(stage.new_folder(), endpoint, command)


@contextlib.asynccontextmanager
async def started(
    folder: Path,
    endpoint: Endpoint,
    command: Sequence[str],
    variables: Mapping[str, str] | None = None,
) -> AsyncIterator[Endpoint]:
    log, began = folder / "serve.log", time.perf_counter()
    async with running(command, log, variables) as process:
        await until_ready(endpoint.name, process, f"{endpoint.url}/liveness", log)
        yield endpoint._replace(pid=process.pid, start_s=time.perf_counter() - began)
