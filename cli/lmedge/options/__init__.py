"""The commands' options, apart from their work so that `--help` imports little."""
