"""Embeddings: one tag with one digest, a lane of their own, and large batches in pieces."""
