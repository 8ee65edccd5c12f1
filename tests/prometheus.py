"""A real Prometheus on loopback."""

import asyncio
from contextlib import asynccontextmanager, suppress

import httpx
import yaml

from lmedge_lab.benchmarks.processes import free_port
from tests.programs import program
from tests.rig import until

# It is also the time-out, so any less and a pause of the test's process would lose a scrape.
SCRAPE_S = 1
WINDOW_S = 4 * SCRAPE_S


@asynccontextmanager
async def listening(command, ready_path, log):
    """Runs a program that takes Prometheus's flag for its address, and yields its URL once it answers."""
    address = f"127.0.0.1:{free_port()}"
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            *command, f"--web.listen-address={address}", stdout=output, stderr=output
        )
    try:
        async with httpx.AsyncClient(trust_env=False, verify=False) as http:

            async def is_ready():
                assert process.returncode is None, log.read_text()
                with suppress(httpx.TransportError):
                    return (await http.get(f"http://{address}{ready_path}")).is_success

            await until(is_ready)
        yield f"http://{address}"
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def running_prometheus(folder, jobs, **more):
    """`jobs` maps a job's name to the URLs that it scrapes. `more` goes into the configuration."""
    scrapes = [
        {"job_name": name, "static_configs": [{"targets": [url.removeprefix("http://") for url in urls]}]}
        for name, urls in jobs.items()
    ]
    timing = dict.fromkeys(("scrape_interval", "scrape_timeout", "evaluation_interval"), f"{SCRAPE_S}s")
    config = folder / "prometheus.yml"
    config.write_text(yaml.safe_dump({"global": timing, "scrape_configs": scrapes, **more}))
    command = [program("prometheus"), f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
    return listening(command, "/-/ready", folder / "prometheus.log")


def running_node_exporter(folder, *collectors):
    wanted = [f"--collector.{name}" for name in collectors or ("cpu", "meminfo", "netdev", "time")]
    command = [program("prometheus-node-exporter", "node_exporter"), "--collector.disable-defaults", *wanted]
    return listening(command, "/metrics", folder / "node_exporter.log")
