"""Finds the nodes, polls them, and acts on changes to their state."""
