"""Talking to nodes, in Ollama's native API."""
