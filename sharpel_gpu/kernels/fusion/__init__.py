"""The bodies of `kernels.cellwise`, which are written from the steps of a formula."""
