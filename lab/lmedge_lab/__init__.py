"""What is needed to try and measure LMEdge without real machines."""
