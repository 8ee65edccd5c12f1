"""Layer 2: estimates that move with every reply."""
