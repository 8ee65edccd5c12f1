"""What replicas share through Redis beside the epoch buffer."""
