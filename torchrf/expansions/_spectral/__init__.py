"""Waves at random frequencies, which `"fourier"` and `"turning_bands"` share."""
