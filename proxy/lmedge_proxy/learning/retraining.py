"""Starts training, in a process of its own, as traces build up."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE

from lmedge_proxy.learning.training_record import last_trained
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import RegistryError, TraceStore

logger = logging.getLogger(__name__)

_POLL_S = 2.0
# The proxy often shares a machine with the models, so training may take no more than this share of the time.
_DUTY = 0.05
# A few hundred more traces teach little to a model that has seen a hundred thousand.
_GROWTH = 0.1


async def retrain(
    command: Callable[[], Sequence[str]], data_dir: Path, after_traces: Callable[[], int], recorder: Recorder
) -> None:
    """The learner notices a new model by its file, as it does one from `lmedge train`."""
    tried_seq = seen_seq = 0
    while True:
        await asyncio.sleep(_POLL_S)
        if recorder.fault or not after_traces():
            continue
        with contextlib.suppress(RegistryError):
            last_seq, record = await recorder.read(TraceStore.last_seq), last_trained(data_dir)
            # More than a batch in so short a time is an import under way, and its end is worth waiting for.
            importing, seen_seq = last_seq - seen_seq > 1_000, last_seq
            # A number beyond the last is from a registry that has since been moved away.
            news = last_seq - max(seq if seq <= last_seq else 0 for seq in (record.last_seq, tried_seq))
            if importing or recorder.fault or news < max(after_traces(), _GROWTH * record.rows):
                continue
            tried_seq, began = last_seq, time.monotonic()
            await _run(command())
            await asyncio.sleep((time.monotonic() - began) * (1 / _DUTY - 1))


async def _run(command: Sequence[str]) -> None:
    logger.info("Training on the registry")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=DEVNULL, stdout=DEVNULL, stderr=PIPE, env=environment
        )
    except OSError as error:
        logger.warning("Training could not be started: %s", error)
        return
    try:
        _, errors = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        logger.warning("Training failed: %s", errors.decode(errors="replace").strip()[-500:] or process.returncode)
