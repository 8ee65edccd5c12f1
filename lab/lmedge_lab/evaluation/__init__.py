"""Fits the shipped prior, and measures the predictors on public data. The data is not part of LMEdge."""
