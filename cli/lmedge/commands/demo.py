"""`lmedge demo`."""

import logging
import os
import shlex
import tempfile
from pathlib import Path

from msgspec.structs import replace

from lmedge.commands.serve import run_loop, serve_until_stopped
from lmedge.terminal import say
from lmedge_config.access_rules import check_exposure
from lmedge_config.loading import with_flags
from lmedge_config.schema import Settings
from lmedge_lab.demo import demo_cluster
from lmedge_lab.demo_traffic import drive_traffic


def run_demo(speed: float, traffic: bool, data_dir: Path | None, **flags: object) -> None:
    # The user's file and variables describe their real cluster and registry, which a demo must not touch.
    environ = {name: value for name, value in os.environ.items() if name == "LMEDGE_ALLOW_NO_KEYS"}
    with tempfile.TemporaryDirectory(prefix="lmedge-demo-") as scratch:
        settings = with_flags(Settings(), {"data_dir": data_dir or scratch, **flags}, environ)
        check_exposure(settings)
        run_loop(_serve(settings, speed, traffic))


async def _serve(settings: Settings, speed: float, traffic: bool) -> None:
    say(
        "SIMULATED CLUSTER: these nodes are stand-ins for Ollama. No model runs, and answers are filler.", "bold yellow"
    )
    say(f"They run at {speed:g} times the speed of the machines that they imitate.")
    if traffic:
        say("Made-up users keep them busy (--no-traffic leaves them idle). Their requests are on the page, not here.")
        logging.getLogger("lmedge_proxy.request_log").setLevel(logging.WARNING)
    port = "" if settings.port in (0, Settings().port) else f" --port {settings.port}"
    say("In another terminal, try:")
    say(f'  lmedge explain "What is 17 * 23?"{port}\n  lmedge status{port}')
    say(f"  lmedge traces list --data-dir {shlex.quote(str(Path(settings.data_dir).absolute()))}\n")
    async with demo_cluster(1 / speed) as nodes:
        settings = replace(settings, nodes=tuple(nodes))
        await serve_until_stopped(settings, simulated=True, beside=drive_traffic if traffic else None)
