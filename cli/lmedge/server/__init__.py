"""Starts, wires, reloads and stops a server."""
