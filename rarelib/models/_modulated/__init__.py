"""Markov-modulated Poisson arrivals, and the chance that they overflow a buffer (chapter 10)."""
