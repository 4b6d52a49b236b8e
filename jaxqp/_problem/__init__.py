"""The problem, its scaling and its convexity."""
