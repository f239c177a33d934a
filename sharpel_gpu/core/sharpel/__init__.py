"""The paper's method: L1 best-fit lines, and PCA by deflation."""
