"""The process that a server starts in order to make a report, at low priority, so that its streams do not pause.

It reads an `Order` as JSON from standard input, and writes the findings or the page to standard output, in UTF-8.
Too few traces are a finding like any other. A failure is one message on standard error, with exit status 1.
Importing this module loads nothing of the simulator.
"""

import os
import sys
from typing import Literal

import msgspec

from lmedge_config.schema import Settings
from lmedge_lab.replay.brief import Brief, brief_of

Format = Literal["json", "html"]


class Order(Brief, frozen=True):
    format: Format = "json"


def report_input(settings: Settings, since: float | None, until: float | None, format: Format) -> bytes:
    """What to write to the process's standard input."""
    return msgspec.json.encode(Order(**msgspec.structs.asdict(brief_of(settings, since, until)), format=format))


def main() -> None:
    if sys.platform != "win32":
        os.nice(15)
    from lmedge_lab.replay.study import study
    from lmedge_lab.reports.traffic import traffic_report
    from lmedge_proxy.registry.store import RegistryError

    try:
        order = msgspec.json.decode(sys.stdin.buffer.read(), type=Order)
    except msgspec.DecodeError as error:
        sys.exit(f"Standard input is not an order for a report: {error}")
    try:
        found = study(order)
    except RegistryError as error:
        sys.exit(str(error))
    sys.stdout.buffer.write(msgspec.json.encode(found) if order.format == "json" else traffic_report(found).encode())


if __name__ == "__main__":
    main()
