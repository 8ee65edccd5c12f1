"""The backend for Ollama. Only `backends/registration.py` imports it."""
