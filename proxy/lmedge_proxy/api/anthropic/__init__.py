"""The Anthropic dialect. Nothing here does I/O."""
