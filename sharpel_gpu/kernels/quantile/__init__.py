"""The bodies of `kernels.weighted_quantiles`."""
