"""Samplers that touch the kernel matrix through products only."""
