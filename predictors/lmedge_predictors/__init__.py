"""Features of a request, and the five predictions made from them."""
