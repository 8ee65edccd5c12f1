"""What replicas share through Redis beside the epoch buffer. docs/storage.md gives the keys."""
