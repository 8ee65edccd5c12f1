"""One line for each request. No line holds a client's text."""

import logging

from lmedge_proxy.errors import RequestError
from lmedge_proxy.registry.trace import Trace

logger = logging.getLogger(__name__)


def log_request(trace: Trace) -> None:
    if not logger.isEnabledFor(logging.INFO):
        return
    observed, error = trace.observations, trace.error
    fields = {
        "id": trace.id,
        "outcome": trace.outcome,
        "status": error and error.status,
        "code": error and error.code,
        "dialect": trace.dialect,
        "owner": trace.owner,
        "kind": trace.features and trace.features.kind,
        "model": trace.model,
        "node": trace.node,
        "retries": len(trace.retried),
        "wait_s": observed.wait_s,
        "first_token_s": observed.first_token_s,
        "total_s": observed.total_s,
        "prompt_tokens": observed.prompt_tokens,
        "response_tokens": observed.response_tokens,
    }
    where = f" {trace.model} on {trace.node}" if trace.node else ""
    cause = f" ({error.status} {error.code})" if error else ""
    message = f"{trace.id} {trace.outcome}{cause}{where} in {observed.total_s:.2f} s, waited {observed.wait_s:.2f} s"
    logger.info("%s", message, extra={"fields": fields})


def log_refusal(request_id: str, error: RequestError) -> None:
    """For a request that leaves no trace."""
    fields = {"id": request_id, "outcome": "refused", "status": error.status, "code": error.code}
    logger.info("%s refused (%s %s)", request_id, error.status, error.code, extra={"fields": fields})
