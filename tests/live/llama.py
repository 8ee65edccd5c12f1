"""A real llama-server on loopback, with the weights of the tests' Ollama tags."""

import contextlib
import os
import re
import signal
import subprocess
import time

import httpx

from tests.programs import program

# Ollama has this file as `smollm2:135m`.
FILE = "SmolLM2-135M-Instruct-Q8_0.gguf"
# As in `models.py`, the model never closes a thought, so with thinking on its whole answer is thought.
TOOLS_TEMPLATE = """{%- if tools %}<|im_start|>system
To use a tool, write <tool_call>{"name": ..., "arguments": ...}</tool_call>. The tools are:
{% for tool in tools %}{{ tool | tojson }}
{% endfor %}<|im_end|>
{% endif %}{%- for m in messages %}<|im_start|>{{ m.role }}
{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}{{ m.content or '' }}
{%- for c in m.tool_calls or [] -%}
<tool_call>{"name": "{{ c.function.name }}", "arguments": {{ c.function.arguments | tojson }}}</tool_call>
{%- endfor %}<|im_end|>
{% endfor %}{%- if add_generation_prompt %}<|im_start|>assistant
<think>{% if not enable_thinking %}</think>{% endif %}{% endif %}"""


class Server:
    """A program that listens on a port of its own choice, and says which in its log."""

    listening = rb"listening on http://127\.0\.0\.1:(\d+)"

    def __init__(self, folder, *arguments):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.arguments, self.log, self.port, self.process = folder, arguments, folder / "log", 0, None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        with contextlib.ExitStack() as undoing:
            undoing.callback(self.stop)
            self.start()
            undoing.pop_all()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.folder), "LLAMA_CACHE": str(self.folder / "cache")}
        with self.log.open("wb") as log:
            # The server gets a process group of its own, so that `stop` ends its children too.
            self.process = subprocess.Popen(
                [*map(str, self.command())], env=environment, stdout=log, stderr=log, start_new_session=True
            )
        while not (listening := re.search(self.listening, self.log.read_bytes())):
            assert self.process.poll() is None, self.log.read_text()
            time.sleep(0.01)
        self.port = int(listening[1])

    def stop(self):
        """Ends it at once, as a power cut does."""
        if self.process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None

    def get(self, path):
        return httpx.get(self.url + path, trust_env=False, verify=False, timeout=60).json()


def llama_command(port, *arguments):
    return program("llama-server"), "--offline", "--host", "127.0.0.1", "--port", port, "--threads", 1, *arguments


class LlamaServer(Server):
    def command(self):
        return llama_command(self.port, *self.arguments)
