"""The process that a server starts in order to retrain: `lmedge train`, with no settings and low priority."""

import os
import sys
from pathlib import Path

from lmedge.failure import CommandError

if __name__ == "__main__":
    if sys.platform != "win32":
        os.nice(15)
    from lmedge.commands.train import run_train

    try:
        run_train(Path(sys.argv[1]), None, as_json=True)
    except CommandError as error:
        sys.exit(str(error))
