"""Compound sums and their risk measures (chapters 8 and 12)."""
