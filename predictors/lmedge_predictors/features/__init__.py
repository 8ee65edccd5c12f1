"""Describes a request in numbers, at a cost that does not grow with its length."""
