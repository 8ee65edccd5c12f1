"""Moves traces between the registry and files. docs/reference/commands.md gives the format."""
