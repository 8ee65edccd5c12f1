"""Where a server's log goes, and in what form."""

import logging

from lmedge_proxy.request_log import JsonLines


def start_logging(log_format: str) -> None:
    handler = logging.StreamHandler()
    as_text = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(JsonLines() if log_format == "json" else as_text)
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    for package in ("lmedge", "lmedge_proxy", "lmedge_router"):
        logging.getLogger(package).setLevel(logging.INFO)
