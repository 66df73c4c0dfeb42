"""A kernel matrix times weights, without storing the matrix."""
