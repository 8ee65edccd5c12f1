"""The `lmedge` command. The Python packages are internal: see docs/how-it-works/architecture.md."""
