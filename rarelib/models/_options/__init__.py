"""European and Asian options in the Black–Scholes model (chapter 6)."""
