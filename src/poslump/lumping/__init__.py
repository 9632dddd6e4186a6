"""Exact reduction: weights, refinement, and the lumping that reduces, lifts and projects."""
