"""Random fields and their paths."""

from torchrf.field.path import Path
from torchrf.field.random_field import RandomField
from torchrf.field.report import Report

__all__ = ["Path", "RandomField", "Report"]
