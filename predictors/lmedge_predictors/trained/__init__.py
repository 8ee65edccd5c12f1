"""Layer 3: boosted trees as they are stored and used. Only NumPy is needed for that."""
