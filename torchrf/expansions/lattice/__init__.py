"""Stationary fields by FFT on a lattice, continued between its nodes by a spline."""
