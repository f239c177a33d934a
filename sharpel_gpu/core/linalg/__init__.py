"""Least-squares axes and ranks of tables."""
