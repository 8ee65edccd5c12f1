"""The process that a server starts in order to retrain: `lmedge train`, with no settings and low priority."""

import os
import sys
from pathlib import Path

from lmedge.failure import CommandError

if __name__ == "__main__":
    if sys.platform != "win32":
        import fcntl

        os.nice(15)
        try:
            # Held until this process ends. Another may be a replica's, or that of a worker that was killed.
            fcntl.flock(os.open(sys.argv[1], os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            sys.exit()
        except OSError:
            pass  # not every file system has locks
    from lmedge.commands.train import run_train

    try:
        run_train(Path(sys.argv[1]), None, as_json=True)
    except CommandError as error:
        sys.exit(str(error))
