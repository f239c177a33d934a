"""The bodies of `kernels.tangents`."""
