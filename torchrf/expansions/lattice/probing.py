"""Estimating a basis's accuracy from its covariance on a few telling points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf.domains import Grid
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.synthesis import CellBasis
from torchrf.operators import Functionals
from torchrf.operators.partials import multi_indices, partial_at


class Target(NamedTuple):
    """A covariance to compare with, and the factor by which a difference from it may understate the error."""

    covariance: Callable[[Functionals, Functionals], Tensor]
    safety: float = 1.0


def compare(basis: CellBasis, target: Target, request: Request, count: int = 40) -> Accuracy:
    """The error among about `count` points: a corner, its neighbours, the far ends, and scattered ones."""
    domain, errors, increments = request.domain, [], 0.0
    points = _telling_points(basis, request, count)
    for index in multi_indices(domain.dim, request.derivatives):
        at = partial_at(points, index)
        wanted = target.covariance(at, at)
        gap, variance = basis.covariance(at, at) - wanted, float(wanted.diagonal().max())
        errors.append(float(gap.abs().max()) / (variance or 1.0))
        if isinstance(domain, Grid) and not any(index):
            for row in range(1, domain.dim + 1):
                step, miss = (float(m[0, 0] + m[row, row] - 2 * m[0, row]) for m in (wanted, gap))
                if step > request.smallest_increment * variance:
                    increments = max(increments, abs(miss) / step)
    error = math.inf if any(map(math.isnan, errors)) else max(errors)
    return Accuracy(target.safety * error, False, target.safety * increments)


def _telling_points(basis: CellBasis, request: Request, count: int) -> Tensor:
    """Rows 1 to d are the neighbours of row 0."""
    domain = request.domain
    corner, extent = domain.lower, domain.upper - domain.lower
    if isinstance(domain, Grid):
        steps = corner.new_tensor(
            [step * (n > 1) for step, n in zip(domain.spacing, domain.shape, strict=True)]
        )
        last = corner.new_tensor(domain.shape) - 1
        # Few enough nodes apart to be correlated, where the smoother's shape shows.
        near = torch.stack([(last * share).ceil() for share in (0.03, 0.08, 0.2)]) * steps
        extent = last * steps
    else:
        steps = torch.minimum(corner.new_tensor(basis.lattice.spacing), extent)
        near = torch.stack([*(k * steps / 4 for k in (1, 2, 3, 5)), *(k * extent for k in (0.03, 0.08, 0.2))])
        near = torch.minimum(near, extent)
    offsets = torch.cat([0 * steps[None], torch.diag(steps), torch.diag(extent), near])
    return torch.cat([corner + offsets, domain.probes(max(2, count - len(offsets)))])
