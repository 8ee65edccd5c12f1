"""`lmedge serve --workers N`: several replicas on one port, and the process that looks after them."""
