"""The HTTP routes, and the dialects that they speak."""
