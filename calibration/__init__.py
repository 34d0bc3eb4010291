"""Do the error bars mean what they say? Run with ``make calibrate``."""
