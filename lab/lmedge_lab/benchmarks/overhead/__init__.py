"""What the proxy costs, against no proxy and against other proxies."""
