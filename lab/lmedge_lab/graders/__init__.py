"""Decides whether a reply answers a question rightly."""
