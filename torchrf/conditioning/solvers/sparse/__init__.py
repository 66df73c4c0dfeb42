"""Kriging from many data, in time that grows linearly with their number."""
