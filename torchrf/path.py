"""Another import path for `Path`."""

from torchrf.field import Path

__all__ = ["Path"]
