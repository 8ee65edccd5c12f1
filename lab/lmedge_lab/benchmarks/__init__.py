"""Measurements of the scheduler: `python -m lmedge_lab.benchmarks NAME`."""
