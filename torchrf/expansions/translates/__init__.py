"""Expansions in translates of the kernel: Newton, Cholesky, eigen and Karhunen-Loève."""
