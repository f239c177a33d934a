"""The robust fit: find groups, judge cells, fit factors by EM, and take PCA of what is left."""
