"""The server: dialects, dispatch, the Ollama client, the registry and metrics."""
