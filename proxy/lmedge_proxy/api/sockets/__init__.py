"""Clients' connections, below ASGI: how HTTP is read from them, and when they are closed."""
