"""Rough bounds on many pivots, from the table rounded to 16-bit integers. For the CPU alone."""
