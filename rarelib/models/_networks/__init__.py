"""Networks whose arcs have random lengths (chapters 13 and 14)."""
