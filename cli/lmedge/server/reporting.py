"""Makes a report for the server's route, in a process of its own. The proxy may not import the simulator."""

import asyncio
import os
import sys
from subprocess import PIPE

from lmedge.background_report import report_input
from lmedge_config.schema import Settings
from lmedge_proxy.api.proxy import ReportFormat
from lmedge_proxy.errors import RequestError

_SHOWN_CHARS = 500


class Reporter:
    def __init__(self) -> None:
        # A report takes a core for some seconds, and the server often shares its machine with the models.
        self._one_at_a_time = asyncio.Lock()

    async def make(self, settings: Settings, since: float | None, until: float | None, form: ReportFormat) -> bytes:
        """Cancelling this ends the process."""
        command = sys.executable, "-P", "-m", "lmedge.background_report"
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        async with self._one_at_a_time:
            process = await asyncio.create_subprocess_exec(
                *command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=environment
            )
            try:
                report, errors = await process.communicate(report_input(settings, since, until, form))
            finally:
                if process.returncode is None:
                    process.kill()
                    await process.wait()
        if process.returncode:
            cause = errors.decode(errors="replace").strip()[-_SHOWN_CHARS:] or f"exit status {process.returncode}"
            raise RequestError(503, "report_failed", f"The report could not be made: {cause}")
        return report
