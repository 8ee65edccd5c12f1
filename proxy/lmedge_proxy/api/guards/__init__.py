"""Who may ask, how often, and what they may be told."""
