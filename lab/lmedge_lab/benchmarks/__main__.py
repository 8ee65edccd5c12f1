"""python -m lmedge_lab.benchmarks"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from lmedge_config.schema import SettingsError
from lmedge_lab.benchmarks.ablation import ablate
from lmedge_lab.benchmarks.agreement import agreement_lines, measure_agreement
from lmedge_lab.benchmarks.chaos.burst import run_burst
from lmedge_lab.benchmarks.chaos.checks import Findings
from lmedge_lab.benchmarks.chaos.kill import run_kill
from lmedge_lab.benchmarks.chaos.storm import run_storm
from lmedge_lab.benchmarks.cold_start import SKIPPED, cases, cold_start_lines, measure_cold_start
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.large_batch import measure_large_batch
from lmedge_lab.benchmarks.overhead.parts import measure_overhead
from lmedge_lab.benchmarks.overhead.stage import Sizes
from lmedge_lab.benchmarks.planning import check_planning
from lmedge_lab.benchmarks.playing import MOST_REQUESTS
from lmedge_lab.benchmarks.real.batch import measure_batch
from lmedge_lab.benchmarks.real.contestants import CONTESTANTS, USUAL
from lmedge_lab.benchmarks.real.nodes import Kind
from lmedge_lab.benchmarks.real.race import Case, Race, run_race
from lmedge_lab.benchmarks.replicas import measure_replicas
from lmedge_lab.benchmarks.targets import check_targets
from lmedge_lab.evaluation.lines import as_lines

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
Seeds = Annotated[int, typer.Option(min=1, max=100)]
Speedup = Annotated[float, typer.Option(min=0.1, max=10_000, help="How many times faster every device is made.")]
AtOnce = Annotated[int, typer.Option(min=1, max=24, help="Runs side by side, each with a proxy process of its own.")]
Data = Annotated[Path | None, typer.Option(exists=True, file_okay=False, help="A folder of public outcomes.")]
Redis = Annotated[str | None, typer.Option(help="The URL of a Redis on loopback that nothing else is using.")]
Models = Annotated[Path, typer.Argument(help="A folder of Ollama's, as `python -m tests.live.models` prints.")]
ServerKind = Annotated[Kind, typer.Option(help="What runs the nodes.")]
Scenarios = Annotated[list[str], typer.Argument(help="Built-in names or files.")]


@app.command()
def policies(scenarios: Scenarios, data: Data = None, seeds: Seeds = 5) -> None:
    """The default policy against the baselines, in the simulator, at each of a scenario's rates."""
    with _explained():
        _print(as_lines(check_targets(scenarios, data, seeds)))


@app.command()
def ablation(
    scenarios: Scenarios,
    data: Data = None,
    seeds: Seeds = 5,
    requests: Annotated[int | None, typer.Option(min=10, help="Default: the scenario's.")] = None,
) -> None:
    """What each rule of the default policy is worth, in the simulator."""
    with _explained():
        _print(as_lines(ablate(scenarios, data, seeds, requests)))


@app.command()
def planning(
    scenarios: Scenarios,
    data: Data = None,
    tickets: Annotated[int, typer.Option(min=1, max=2_000)] = 570,
    repeats: Annotated[int, typer.Option(min=1, max=100)] = 15,
) -> None:
    """The time to plan one epoch, against the paper's heuristic and its exact program."""
    with _explained():
        _print(as_lines(check_planning(scenarios, data, tickets, repeats)))


@app.command()
def agreement(
    baseline: Annotated[str, typer.Option(help="The policy to check beside the default.")] = "least-connections",
    seeds: Seeds = 3,
    requests: Annotated[int, typer.Option(min=1, max=MOST_REQUESTS)] = 150,
    rate: Annotated[float, typer.Option(min=0.01, max=10, help="Requests a second, before the speed-up.")] = 0.15,
    speedup: Speedup = 10,
    at_once: AtOnce = 6,
) -> None:
    """The simulator against the real proxy over HTTP, on one workload."""
    with _explained():
        _print(agreement_lines(measure_agreement(("lmedge", baseline), seeds, requests, rate, speedup, at_once)))


@app.command("cold-start")
def cold_start(
    seeds: Seeds = 3,
    requests: Annotated[int, typer.Option(min=SKIPPED + 1, max=MOST_REQUESTS)] = 125,
    speedup: Speedup = 1,
    at_once: AtOnce = 12,
    traces: Annotated[
        typer.FileBinaryWrite | None, typer.Option(lazy=False, help="Write each run here, as a line of JSON.")
    ] = None,
) -> None:
    """A proxy that starts with no knowledge, over HTTP, against a greedy scheduler that knows everything."""
    with _explained():
        trials = measure_cold_start(list(cases(seeds, requests, speedup)), at_once)
    _print(cold_start_lines(trials))
    if traces:
        traces.writelines(msgspec.json.encode(trial._asdict()) + b"\n" for trial in trials)


@app.command()
def chaos(
    requests: Annotated[int, typer.Option(min=100, max=100_000)] = 10_000, seed: int = 0, redis: Redis = None
) -> None:
    """Nodes fail and return, and clients vanish. Exits with 1 if a promise is broken."""
    with _explained():
        _conclude(asyncio.run(run_storm(requests, seed, redis)))


@app.command()
def burst(requests: Annotated[int, typer.Option(min=1, max=5_000)] = 2_000, redis: Redis = None) -> None:
    """Many requests wait at once for 4 slots. Exits with 1 unless all are answered."""
    with _explained():
        _conclude(asyncio.run(run_burst(requests, redis)))


@app.command()
def kill(rounds: Annotated[int, typer.Option(min=1, max=100)] = 10, seed: int = 0) -> None:
    """kill -9 of a server under load. Exits with 1 if its registry is damaged or lacks over a second."""
    with _explained():
        _conclude(asyncio.run(run_kill(rounds, seed)))


@app.command()
def replicas(
    redis: Annotated[str, typer.Option(help="The URL of a Redis on loopback.")],
    requests: Annotated[int, typer.Option(min=10, max=5_000)] = 400,
    rate: Annotated[float, typer.Option(min=0.5, max=20, help="Requests a second, for three against one.")] = 3,
    only: Annotated[str | None, typer.Option(help="added, three or saturation.")] = None,
) -> None:
    """What Redis adds to a request, three replicas against one, and where one replica saturates."""
    with _explained():
        _print(as_lines(asyncio.run(measure_replicas(redis, requests, rate, only))))


@app.command()
def overhead(
    only: Annotated[
        list[str] | None,
        typer.Option(
            help="proxies (the default), backends, nodes, streams, tickets, conversations, traces. Repeatable."
        ),
    ] = None,
    litellm: Annotated[Path | None, typer.Option(help="LiteLLM's executable. Default: on PATH.")] = None,
    vllm_router: Annotated[Path | None, typer.Option(help="vllm-router's executable. Default: on PATH.")] = None,
    release: Annotated[Path | None, typer.Option(help="Another install's `lmedge`, to compare with in nodes.")] = None,
    requests: Annotated[int, typer.Option(min=1, max=100_000, help="Requests for each latency.")] = 300,
    seconds: Annotated[float, typer.Option(min=0.01, max=60, help="The length of each load.")] = 5,
    concurrency: Annotated[int, typer.Option(min=1, max=256, help="Clients in each load.")] = 8,
    training_traces: Annotated[int, typer.Option(min=0, max=100_000, help="0 leaves out the trained trees.")] = 3_000,
    scale: Annotated[float, typer.Option(min=0.001, max=2, help="Multiplies the streams, tickets and traces.")] = 1,
) -> None:
    """The time, processor time and memory that LMEdge adds, against no proxy and other proxies. Linux only."""
    sizes = Sizes(requests, seconds, concurrency, training_traces, scale)
    _report(measure_overhead(only or ["proxies"], sizes, litellm, vllm_router, release))


@app.command()
def batch(
    models: Models,
    server: ServerKind = "ollama",
    lines: Annotated[int, typer.Option(min=10, max=10_000)] = 200,
    alone_s: Annotated[float, typer.Option(min=0.1, max=600, help="How long each node is measured alone.")] = 20,
    chats: Annotated[int, typer.Option(min=1, max=200)] = 25,
) -> None:
    """`lmedge batch` on three unequal real nodes: throughput, the last lines, and a chat's first token."""
    _report(measure_batch(models, server, lines, alone_s, chats))


@app.command()
def race(
    models: Models,
    server: ServerKind = "ollama",
    only: Annotated[
        list[str] | None,
        typer.Option(help=f"{', '.join(CONTESTANTS)}. Repeatable. The first is compared with the rest."),
    ] = None,
    load: Annotated[
        list[float] | None, typer.Option(min=0.01, max=3, help="A share of the capacity. Default: 0.3, 0.6, 0.9, 1.2.")
    ] = None,
    case: Annotated[Case, typer.Option(help="cold loads and learns nothing first. swap has two sizes.")] = "warm",
    rounds: Annotated[int, typer.Option(min=1, max=100, help="At each load.")] = 4,
    chats: Annotated[int, typer.Option(min=2, max=2_000, help="Of three turns, in each round.")] = 20,
    seed: int = 0,
    capacity: Annotated[
        float | None, typer.Option(min=0.01, max=100, help="Requests a second. Default: measured.")
    ] = None,
    keep: Annotated[Path | None, typer.Option(help="A folder for the traces of LMEdge's runs.")] = None,
) -> None:
    """LMEdge against other balancers on three unequal real nodes, from a light load to overload."""
    loads, names = load or (0.3, 0.6, 0.9, 1.2), only or USUAL
    _report(run_race(Race(models, server, case, names, loads, rounds, chats, seed, capacity, keep)))


@app.command("large-batch")
def large_batch(lines: Annotated[int, typer.Option(min=5_000, max=10_000_000)] = 1_000_000) -> None:
    """The memory and time that `lmedge batch` needs to check a large file, and to go on with it."""
    _report(measure_large_batch(lines))


def _report(results: AsyncIterator[tuple[str, dict[str, float]]]) -> None:
    async def print_each() -> None:
        async for result in results:
            _print(as_lines([result]))

    with _explained():
        asyncio.run(print_each())


def _conclude(findings: Findings) -> None:
    _print(findings.lines())
    if findings.broken:
        raise typer.Exit(1)


@contextmanager
def _explained() -> Iterator[None]:
    """The exit is raised after the `except*` block, since Python before 3.11.4 would wrap it in a group there."""
    first: BaseException | None = None
    try:
        yield
    except* (BenchmarkError, SettingsError) as errors:
        first = errors
    while isinstance(first, BaseExceptionGroup):
        first = first.exceptions[0]
    if first:
        raise SystemExit(f"Error: {first}")


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, flush=True)


if __name__ == "__main__":
    app()
