"""Prometheus metrics. A label's values come from the settings or from a node, never from a client."""
