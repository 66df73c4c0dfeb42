"""Random Fourier features, and turning bands."""
