"""Moves traces between the registry and files. docs/import.md gives the format."""
