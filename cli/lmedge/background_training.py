"""The process that a server starts in order to retrain: `lmedge train`, at low priority.

Its arguments are the data folder, and the setting `routing.like` as JSON.
"""

import json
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
    from lmedge_config.schema import Routing

    try:
        run_train(Path(sys.argv[1]), None, as_json=True, routing=Routing(like=json.loads(sys.argv[2])))
    except CommandError as error:
        sys.exit(str(error))
