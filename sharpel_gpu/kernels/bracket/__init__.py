"""The bodies of `kernels.tighten`."""
