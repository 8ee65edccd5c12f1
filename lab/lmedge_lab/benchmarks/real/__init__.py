"""Benchmarks on real model servers, which are made unequal on one machine. Linux only."""
