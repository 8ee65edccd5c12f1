"""Where a server's log goes, and in what form."""

import logging
from datetime import UTC, datetime

import msgspec

from lmedge.server.output import protect_output


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            # A file's name may hold what is not text.
            "message": record.getMessage().encode(errors="replace").decode(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info).encode(errors="replace").decode()
        return msgspec.json.encode(line).decode()


def start_logging(log_format: str) -> None:
    protect_output()
    handler = logging.StreamHandler()
    as_text = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(JsonLines() if log_format == "json" else as_text)
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    # No line shows these, and finding them out is half the cost of a line.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None
    for package in ("lmedge", "lmedge_lab", "lmedge_proxy", "lmedge_router"):
        logging.getLogger(package).setLevel(logging.INFO)
