"""The `lmedge` command. The Python packages are internal: see docs/architecture.md."""
