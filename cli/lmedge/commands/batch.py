"""`lmedge batch`."""

import asyncio
import time
from contextlib import closing, suppress
from pathlib import Path

from lmedge.batching.client import connected
from lmedge.batching.job import Job
from lmedge.batching.journal import Journal
from lmedge.batching.output import Output
from lmedge.batching.preparing import prepare
from lmedge.batching.sending import Sender, Tally
from lmedge.batching.showing import checking, print_summary, show_progress, summary_of
from lmedge.failure import CommandError, InputError
from lmedge.running_server import RunningServer
from lmedge.server.background import in_background
from lmedge.server.runtime import allow_many_connections
from lmedge.terminal import print_json, say, warn
from lmedge_config.tables import TableError


def run_batch(
    server: RunningServer, path: Path, job: Job, output_path: Path, restart: bool, retry_failed: bool, as_json: bool
) -> None:
    with closing(Journal(output_path.with_name(f"{output_path.name}.progress"))) as journal:
        output = Output(output_path, journal, job.keeps_order)
        try:
            with checking() as note:
                prepare(path, job, journal, output, restart, retry_failed, note)
        except TableError as error:
            raise InputError(str(error)) from None
        tally, began = Tally(*journal.counts()), time.monotonic()
        ended_before = tally.ended
        if tally.ended < tally.lines:
            try:
                _send(server, job, journal, output, tally, as_json)
            except KeyboardInterrupt:
                warn(f"Stopped after {journal.counts()[1]:,} of {tally.lines:,} lines. The same command goes on.")
                raise
        summary = summary_of(journal, ended_before, time.monotonic() - began)
    (print_json if as_json else print_summary)(summary)
    if summary.failed:
        lines = f"{summary.failed:,} line{'s' * (summary.failed > 1)}"
        raise CommandError(f"{lines} failed, and {output_path} says why. To try only those again, add --retry-failed.")
    if not as_json:
        say(f"The answers are in {output_path}. You may delete {journal.path.name}, which is only for going on.")


def check_paths(path: Path, output_path: Path) -> None:
    if not path.is_file():
        problem = (
            "is not a file. A batch may be read more than once, so save it as one" if path.exists() else "is missing"
        )
        raise InputError(f"{path} {problem}.")
    if output_path.exists() and (not output_path.is_file() or output_path.samefile(path)):
        raise InputError(f"--output {output_path} must be a plain file, and not the input.")
    if not output_path.parent.is_dir():
        raise InputError(f"There is no folder {output_path.parent} for --output.")
    if output_path.suffix.lower() in (".gz", ".zip", ".xlsx", ".xls", ".ods", ".parquet"):
        raise InputError(f"--output cannot be a {output_path.suffix} file. It is written as JSON Lines or as CSV.")


def _send(server: RunningServer, job: Job, journal: Journal, output: Output, tally: Tally, quiet: bool) -> None:
    async def send() -> None:
        async with connected(server) as client, in_background(show_progress(tally, quiet)):
            await Sender(job, journal, output, client, tally).run()

    if server.keys[1:]:
        # This finds the key that the server takes. One that is away is waited for below.
        with suppress(CommandError):
            server.ask("/v1/models", object)
    allow_many_connections()
    asyncio.run(send())
