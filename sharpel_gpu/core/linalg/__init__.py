"""Orthonormal bases, and the least-squares axes and ranks of tables."""
