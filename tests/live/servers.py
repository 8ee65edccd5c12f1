"""A real Ollama on loopback, which shares nothing with the user's own."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import time

from tests.programs import program


class OllamaServer:
    """It keeps its home, models and log in `folder`, and keeps its port when it is started again.

    `models` is a models folder to start from, which the server never changes. `environment` holds further settings of
    Ollama's, such as OLLAMA_NUM_PARALLEL.
    """

    def __init__(self, folder, models=None, **environment):
        self.models, self.log, self.port, self.process = folder / "models", folder / "ollama.log", 0, None
        (folder / "home").mkdir(parents=True)
        if models:
            shutil.copytree(models / "manifests", self.models / "manifests")
            shutil.copytree(models / "blobs", self.models / "blobs", copy_function=os.symlink)
        self._environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder / "home"),
            "OLLAMA_MODELS": str(self.models),
            "OLLAMA_NO_CLOUD": "1",
            **{name: str(value) for name, value in environment.items()},
        }

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with self.log.open("wb") as log:
            # The server gets a process group of its own, so that `stop` ends its runners too.
            self.process = self._spawn("serve", stdout=log, stderr=log, start_new_session=True)
        while not (listening := re.search(rb"Listening on 127\.0\.0\.1:(\d+) ", self.log.read_bytes())):
            assert self.process.poll() is None, self.log.read_text()
            time.sleep(0.01)
        self.port = int(listening[1])
        # Ollama listens before it has looked for GPUs, and answers only afterwards.
        self.run("list")

    def stop(self):
        """Ends the server and its runners at once, as a power cut does."""
        if self.process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None

    def run(self, *arguments):
        """Runs an `ollama` command against this server, and returns what it printed."""
        command = self._spawn(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        output, errors = command.communicate()
        assert command.returncode == 0, errors
        return output

    def _spawn(self, *arguments, **options):
        environment = self._environment | {"OLLAMA_HOST": f"127.0.0.1:{self.port}"}
        return subprocess.Popen([program("ollama"), *arguments], env=environment, stdin=subprocess.DEVNULL, **options)
