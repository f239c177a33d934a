"""The bodies of the single passes over a block: `kernels.absolute_sums` and those after it."""
