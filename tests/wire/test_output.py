import logging
import os
import threading

import pytest

from lmedge.server import output
from lmedge.server.output import LossyOutput

LINE = "x" * 99 + "\n"


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as reader, os.fdopen(writing, "w") as writer:
        yield reader, writer


@pytest.mark.parametrize("blocking", [True, False])
def test_each_line_is_written_or_counted_and_the_count_is_told_once_the_pipe_flows(pipe, monkeypatch, blocking):
    reader, writer = pipe
    os.set_blocking(writer.fileno(), blocking)
    stream = LossyOutput(writer, "the pipe")
    monkeypatch.setattr(output.logger, "handlers", [logging.StreamHandler(stream)])
    for _ in range(15_000):
        stream.write(LINE)
    assert 0 < stream.dropped < 5_000
    assert {reader.readline().decode() for _ in range(15_000 - stream.dropped)} == {LINE}
    assert reader.readline().decode() == f"Lines dropped because the pipe could not be written to: {stream.dropped}\n"


def test_lines_for_a_closed_pipe_or_no_stream_are_counted(pipe, monkeypatch):
    monkeypatch.setattr(output, "_EXIT_PATIENCE_S", threading.TIMEOUT_MAX)
    pipe[0].close()
    for stream in (LossyOutput(pipe[1], "the pipe"), LossyOutput(None, "nothing")):
        print("one\ntwo", file=stream, flush=True)
        stream.finish()
        assert stream.dropped == 2
