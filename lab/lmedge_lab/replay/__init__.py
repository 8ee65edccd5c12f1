"""Replays a registry's own traffic in the simulator, to see whether LMEdge helped and what would help more."""
