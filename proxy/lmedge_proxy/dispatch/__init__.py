"""Takes a neutral request through the epoch buffer to a node, and brings back neutral events."""
