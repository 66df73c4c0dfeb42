"""Where a field lives: a continuous shape, a grid or a set of points."""

from torchrf.domains.base import Domain
from torchrf.domains.continuous import Ball, Box, Region
from torchrf.domains.finite import FiniteDomain, Grid, PointSet, as_domain

__all__ = ["Ball", "Box", "Domain", "FiniteDomain", "Grid", "PointSet", "Region", "as_domain"]
