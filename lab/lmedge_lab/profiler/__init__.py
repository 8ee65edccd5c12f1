"""Runs graded questions over tags and timing probes over nodes, through a running proxy."""
