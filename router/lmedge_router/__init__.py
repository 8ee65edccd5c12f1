"""Cluster state, the epoch buffer, and the plan that places tickets on nodes."""
