"""Runs `lmedge` commands in forks of a process that has imported their libraries, which is most of a command's time.

Each command still has a process, an environment and a folder of its own, and imports the package `lmedge` afresh.
This file is the server's program, and `forks.py` is its client.
"""

import atexit
import importlib
import json
import os
import runpy
import socket
import socketserver
import sys
import traceback

# None of these may read the environment as it is imported, or start a thread.
_LIBRARIES = (
    "aiohttp.web",
    "httpcore",
    "httpx",
    "litestar",
    "lmedge_proxy.registry.store",
    "msgspec",
    "numpy",
    "platformdirs",
    "prometheus_client",
    "pydantic.type_adapter",
    "rich.console",
    "rich.progress",
    "rich.table",
    "typer",
    "uvicorn",
    "yaml",
)


class _Forking(socketserver.ForkingMixIn, socketserver.BaseServer):
    def __init__(self, listener):
        super().__init__(None, _Command)
        self.fileno, self.get_request = listener.fileno, listener.accept

    def close_request(self, request):
        request.close()


class _Command(socketserver.StreamRequestHandler):
    """Takes two pipes and a line of JSON that describes the command, and answers with its exit status."""

    def handle(self):
        _, (source, sink), *_ = socket.recv_fds(self.request, 1, 2)
        for number, pipe in enumerate((source, sink, sink)):
            os.dup2(pipe, number)
        asked = json.loads(self.rfile.readline())
        os.chdir(asked["folder"])
        os.environ.clear()
        os.environ.update(asked["environment"])
        sys.argv[1:], status = asked["arguments"], 0
        try:
            runpy.run_module("lmedge", run_name="__main__")
        except SystemExit as exit_:
            status = exit_.code or 0
        except BaseException:
            traceback.print_exc()
            status = 1
        # A fork ends without Python's usual exit, in which a server writes its last lines.
        atexit._run_exitfuncs()
        sys.stdout.flush()
        sys.stderr.flush()
        self.wfile.write(b"%d" % status)


if __name__ == "__main__":
    # `lmedge` sets this too, before it imports NumPy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for library in _LIBRARIES:
        importlib.import_module(library)
    _Forking(socket.socket(fileno=int(sys.argv[1]))).serve_forever()
