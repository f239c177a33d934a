"""The bodies of `kernels.clipped`, which narrows a tall table's medians."""
