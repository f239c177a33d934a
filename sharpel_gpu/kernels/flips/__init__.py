"""Sums over the rows that a small slope flips, in 16-bit integers. For the CPU alone."""
