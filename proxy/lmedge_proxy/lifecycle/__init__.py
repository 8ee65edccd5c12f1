"""The decisions about one request. Nothing here does I/O or reads a clock, so the simulator runs it too."""
