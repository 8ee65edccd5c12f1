"""The dialect of Ollama's own API. Nothing here does I/O."""
