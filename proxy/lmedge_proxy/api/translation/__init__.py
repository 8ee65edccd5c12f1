"""The parts of translation that several dialects share."""
