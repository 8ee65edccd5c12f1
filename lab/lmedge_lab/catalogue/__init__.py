"""Fits the catalogue of models that LMEdge ships, from published results."""
