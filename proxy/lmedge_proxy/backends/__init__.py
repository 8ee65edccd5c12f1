"""How LMEdge talks to model servers: what all kinds share, and a folder for each kind."""
