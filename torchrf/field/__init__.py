"""Random fields and their paths.

Other packages use a field through its public methods or, where those check too much, through `path_map` in
`random_field.py`. `conditioning/` supplies a `Target`. docs/contributing.md walks through the files.
"""

from torchrf.field.path import Path
from torchrf.field.random_field import RandomField
from torchrf.field.report import Report

__all__ = ["Path", "RandomField", "Report"]
