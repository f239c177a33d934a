"""The bodies of `kernels.drawn` and `kernels.clipped`, which narrow a tall table's medians."""
