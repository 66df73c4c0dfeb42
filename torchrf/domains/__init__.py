"""Where a field lives: a continuous shape, a sphere, a grid or a set of points."""

from torchrf.domains.base import Domain
from torchrf.domains.continuous import Ball, Box, Region
from torchrf.domains.finite import FiniteDomain, Grid, PointSet, as_domain
from torchrf.domains.sphere import LonLatGrid, Sphere, from_lonlat, to_lonlat

__all__ = [
    "Ball",
    "Box",
    "Domain",
    "FiniteDomain",
    "Grid",
    "LonLatGrid",
    "PointSet",
    "Region",
    "Sphere",
    "as_domain",
    "from_lonlat",
    "to_lonlat",
]
