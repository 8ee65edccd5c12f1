"""The process in which a model's code runs. It is started as a script, and imports nothing of LMEdge."""

import contextlib
import json
import math
import os
import resource
import signal
import sys
import types

_MEMORY_BYTES = 2**30
_FILE_BYTES = 2**20


def main() -> None:
    job = json.load(sys.stdin)
    verdict = os.dup(1)
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    # The parent keeps the time. These end the process even if the parent has been killed.
    last_s = math.ceil(job["time_limit_s"]) + 1
    signal.alarm(last_s)
    for limit, value in (
        (resource.RLIMIT_CPU, last_s),
        (resource.RLIMIT_AS, _MEMORY_BYTES),
        (resource.RLIMIT_FSIZE, _FILE_BYTES),
        (resource.RLIMIT_CORE, 0),
    ):
        # macOS refuses a memory limit, and a limit that is already lower cannot be raised.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(limit, (value, value))
    module = sys.modules["answer"] = types.ModuleType("answer")
    for source in job["sources"]:
        exec(source, vars(module))
    os.write(verdict, job["token"].encode())
    os._exit(0)


if __name__ == "__main__":
    main()
