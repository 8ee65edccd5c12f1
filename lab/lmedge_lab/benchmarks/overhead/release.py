"""Another install of LMEdge, such as the last release, on the same nodes and trained on the same traces."""

import contextlib
import dataclasses
import sqlite3
from collections.abc import AsyncIterator
from pathlib import Path

import msgspec

from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.overhead.rivals import Started, started
from lmedge_lab.benchmarks.overhead.stage import Stage
from lmedge_lab.benchmarks.processes import failure, free_port, running
from lmedge_proxy.registry.store import FILE_NAME

RELEASE = "the release"
# With this process's PYTHONPATH, the other install would import this one's code.
_OWN_CODE = {"PYTHONPATH": ""}


@contextlib.asynccontextmanager
async def release(stage: Stage, program: str) -> AsyncIterator[Endpoint]:
    """It makes its own registry and trains its own predictors, since it may not read this code's formats."""
    own = dataclasses.replace(stage, folder=stage.new_folder())
    if stage.trained:
        async with _serving(own, program) as endpoint:
            await own.client.get(endpoint, "/lmedge/v1/traces")
        _copy_traces(stage.data_dir / FILE_NAME, own.data_dir / FILE_NAME)
        log = own.folder / "train.log"
        async with running((program, "train", "--data-dir", str(own.data_dir)), log, _OWN_CODE) as training:
            if await training.wait():
                raise failure(f"{program} train", log)
    async with _serving(own, program) as endpoint:
        await own.until_all_is_on(endpoint)
        yield endpoint._replace(model="auto")


def _serving(stage: Stage, program: str) -> Started:
    """The file has only what differs from the defaults, since a release refuses settings that it does not know."""
    port, file, settings = free_port(), stage.folder / "lmedge.yaml", stage.settings()
    written = {
        "nodes": [{"url": node.url, "name": node.name, "slots": node.slots} for node in settings.nodes],
        "port": port,
        "data_dir": settings.data_dir,
        **{name: _changed(getattr(settings, name)) for name in ("routing", "registry", "learning", "limits")},
    }
    file.write_bytes(msgspec.json.encode(written))
    endpoint = Endpoint(RELEASE, f"http://127.0.0.1:{port}", stage.direct.model)
    return started(stage.new_folder(), endpoint, (program, "serve", "--config", str(file)), _OWN_CODE)


def _changed(section: msgspec.Struct) -> dict[str, object]:
    usual = msgspec.structs.asdict(type(section)())
    return {name: value for name, value in msgspec.structs.asdict(section).items() if value != usual[name]}


def _copy_traces(source: Path, target: Path) -> None:
    with contextlib.closing(sqlite3.connect(target)) as registry, registry:
        registry.execute("ATTACH ? AS source", (str(source),))
        columns = ", ".join(
            name for (name,) in registry.execute("SELECT name FROM pragma_table_info('traces', 'main')")
        )
        registry.execute(f"INSERT INTO main.traces ({columns}) SELECT {columns} FROM source.traces")
