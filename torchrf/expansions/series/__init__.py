"""Expansions whose functions are known in closed form, or axis by axis."""
