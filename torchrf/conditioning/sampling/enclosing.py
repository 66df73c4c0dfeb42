"""Domains that hold both a field's domain and the data, on which a prior can be drawn."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import Box, Domain, FiniteDomain, Grid, PointSet, Region
from torchrf.domains.finite import exact_points
from torchrf.io import stored


@stored("conditioning/enclosing_domain", objects="domain", tensors="locations=spots?", mixed="nodes")
@dataclass
class Cover:
    """A domain in float64, and where a finite domain's points and plain data lie in it."""

    domain: Domain
    nodes: Any = None
    spots: Tensor | None = None


def covering_grid(grid: Grid, rows: FunctionalList, refinement: int = 1, margin: int = 0) -> Cover:
    """The grid, refined, and extended by whole nodes until they reach `margin` past the data."""
    spots = torch.cat([rows.locations(), exact_points(grid)[:1]]) if not len(rows) else rows.locations()
    shape, lower, upper, nodes = [], [], [], []
    for column, count, (low, _), coarse in zip(
        spots.unbind(1), grid.shape, grid.bounds, grid.spacing, strict=True
    ):
        step, last = coarse / refinement, (count - 1) * refinement
        before = max(0, math.ceil((low - float(column.min())) / step - 1e-9) + margin)
        after = max(int(count == 1), math.ceil((float(column.max()) - low) / step - last - 1e-9) + margin)
        shape.append(before + last + after + 1)
        lower.append(low - before * step)
        upper.append(low + (last + after) * step)
        nodes.append((before, before + last + 1, refinement))
    return Cover(Grid(shape, lower, upper, dtype=torch.float64, device=grid.device), nodes)


def covering_points(domain: FiniteDomain, rows: FunctionalList) -> Cover:
    """The domain's points and those that the data touch, each once."""
    points, place = distinct(torch.cat([exact_points(domain), rows.locations()]))
    return Cover(
        PointSet(points.detach()), place[: domain.size], place[domain.size :] if rows.is_values else None
    )


def covering_box(domain: Domain, rows: FunctionalList) -> Cover:
    """The domain itself if it holds the data, else the box around both."""
    spots = rows.locations().detach()
    if not len(spots) or domain.holds(spots):
        return Cover((domain.box if isinstance(domain, Region) else domain).to(torch.float64))
    return Cover(Box(torch.minimum(domain.lower, spots.amin(0)), torch.maximum(domain.upper, spots.amax(0))))
