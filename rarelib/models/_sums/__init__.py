"""Tails of sums with heavy-tailed terms, and heavy-tailed ruin (chapter 11)."""
