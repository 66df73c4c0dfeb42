"""Another import path for `Report`."""

from torchrf.field import Report

__all__ = ["Report"]
