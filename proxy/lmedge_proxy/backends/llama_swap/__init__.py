"""llama-swap, which starts another server for each model and relays to it."""
