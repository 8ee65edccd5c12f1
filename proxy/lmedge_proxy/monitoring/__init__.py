"""Reads what each node has free, from Prometheus or from its node exporter."""
