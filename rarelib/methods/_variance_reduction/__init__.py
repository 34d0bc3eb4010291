"""Variance reduction for any simulation (chapters 3 and 4)."""
