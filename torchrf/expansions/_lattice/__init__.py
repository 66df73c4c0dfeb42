"""Stationary fields as trigonometric sums on a lattice, continued between its nodes by a spline."""
