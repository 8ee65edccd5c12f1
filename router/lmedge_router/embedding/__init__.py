"""Plans the lane of embeddings. As for chat, nothing here does I/O or reads a clock."""
