"""The bodies of `kernels.weighted_medians`."""
