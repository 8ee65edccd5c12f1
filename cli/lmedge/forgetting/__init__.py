"""What `lmedge forget` takes out of a data folder."""
