"""The ways of choosing: the default, the paper's two, and the baselines."""
