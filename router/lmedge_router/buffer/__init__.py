"""The epoch buffer: which tickets wait, and which run where."""
