"""The OpenAI dialect. Nothing here does I/O."""
