"""Medians, quantiles and robust scales, of tables and of samples in memory."""
