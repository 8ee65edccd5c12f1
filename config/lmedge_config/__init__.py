"""Settings: their schema, how they are loaded, and what a model name means."""
