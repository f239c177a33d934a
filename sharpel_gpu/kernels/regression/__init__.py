"""The bodies of `kernels.l1_regression`."""
