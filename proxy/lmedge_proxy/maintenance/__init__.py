"""What the keeper of a cluster does to it: drain nodes, keep models loaded, pull models and issue keys."""
