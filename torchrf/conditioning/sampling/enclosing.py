"""Domains that hold both a field's domain and the data, on which a prior can be drawn."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import Box, Domain, FiniteDomain, Grid, PointSet, Region
from torchrf.domains.sphere import point_set
from torchrf.io import stored


@stored("conditioning/enclosing_domain", objects="domain", tensors="locations?", mixed="nodes")
@dataclass
class EnclosingDomain:
    """A domain in float64, and where a finite domain's points and plain data lie in it."""

    domain: Domain
    nodes: Any = None
    locations: Tensor | None = None


def enclosing_grid(
    grid: Grid, observed: FunctionalList, refinement: int = 1, margin: int = 0
) -> EnclosingDomain:
    """The grid, refined, and extended by whole nodes until they reach `margin` past the data."""
    locations = observed.locations() if len(observed) else grid.lower[None]
    shape, lower, upper, nodes = [], [], [], []
    for column, count, (low, _), coarse in zip(
        locations.unbind(1), grid.shape, grid.bounds, grid.spacing, strict=True
    ):
        step, last = coarse / refinement, (count - 1) * refinement
        before = max(0, math.ceil((low - float(column.min())) / step - 1e-9) + margin)
        after = max(int(count == 1), math.ceil((float(column.max()) - low) / step - last - 1e-9) + margin)
        shape.append(before + last + after + 1)
        lower.append(low - before * step)
        upper.append(low + (last + after) * step)
        nodes.append((before, before + last + 1, refinement))
    return EnclosingDomain(Grid(shape, lower, upper, dtype=torch.float64, device=grid.device), nodes)


def enclosing_domain(domain: Domain, observed: FunctionalList) -> EnclosingDomain:
    """A finite domain's points and the data's, each once. A continuous one if it holds the data, else a box."""
    locations = observed.locations().detach()
    if isinstance(domain, FiniteDomain):
        points, place = distinct(torch.cat([domain.exact_points, locations]))
        of_data = place[domain.size :] if observed.is_values else None
        joint = PointSet(points) if domain.sphere_radius is None else point_set(points)
        return EnclosingDomain(joint, place[: domain.size], of_data)
    if not len(locations) or domain.holds(locations):
        return EnclosingDomain((domain.box if isinstance(domain, Region) else domain).to(torch.float64))
    return EnclosingDomain(
        Box(domain.lower.minimum(locations.amin(0)), domain.upper.maximum(locations.amax(0)))
    )
