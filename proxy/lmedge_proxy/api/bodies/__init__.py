"""Takes a request's body in and decodes it, within limits."""
