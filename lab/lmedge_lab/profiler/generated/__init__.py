"""The built-in questions. Each maker takes a source of chance and a level from 1 to 4, and computes its answer."""
