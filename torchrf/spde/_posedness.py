"""Whether the equations determine the solution, and whether the computed one satisfies them."""

import math

import torch
from torch import Tensor

from torchrf.conditioning.rows import Rows
from torchrf.conditioning.system import System
from torchrf.conditioning.trend import Drift
from torchrf.errors import warn_accuracy
from torchrf.operators import Functionals, MultiIndex, functionals

LARGEST_MISFIT = 1e-3


def diameter(points: Tensor) -> float:
    """The diagonal of the bounding box, or 1 for a single point."""
    return float((points.amax(0) - points.amin(0)).norm()) or 1.0


def strength(at: Functionals, length: float) -> Tensor:
    """The size `(n,)` that each functional gives a function of size 1 which varies over that length."""
    total = at.points.new_zeros(len(at))
    for stencil in at.stencils:
        ones = at.points.new_ones(len(at) * stencil.size)
        for index, weight in stencil.weights.items():
            total = total + stencil.reduce(ones, abs(weight)) * (math.pi / length) ** sum(index)
    return total.clamp(min=torch.finfo(total.dtype).tiny ** 0.5)


def on_lines(at: Functionals, center: Tensor) -> Tensor:
    """The functionals of 1 and of each coordinate of x − center, `(1 + d, n)`."""

    def partial(points: Tensor, index: MultiIndex) -> Tensor:
        if sum(index) == 0:
            return torch.cat([torch.ones_like(points[:, :1]), points - center], 1).mT
        column = points.new_tensor([0, *index]) * (sum(index) == 1)
        return column[:, None].expand(-1, len(points))

    return at.apply(lambda points, indices: [partial(points, index) for index in indices])


def require_unique(rows: Rows) -> None:
    """Refuse equations that a constant or a linear function satisfies with zero data."""
    points = rows.points
    length = diameter(points)
    lines = rows.map(lambda part: on_lines(part, points.mean(0)) / strength(part, length))
    if lines[0].abs().max() < 1e-12:
        raise ValueError(
            "the problem is singular: as with pure Neumann conditions, adding a constant to u changes neither "
            "op u nor the boundary data. Give a Dirichlet or Robin condition at one point at least, or add "
            "c * Identity() to op"
        )
    lines = torch.nn.functional.pad(torch.cat([lines[:1], lines[1:] / length]), (0, len(lines)))
    singular = torch.linalg.svdvals(lines)
    if singular[-1] < 1e-9 * singular[0]:
        raise ValueError(
            "the problem is singular, as boundary data are missing: adding a linear function to u changes "
            "neither op u nor the boundary data. Give boundary points on every side"
        )


def warn_if_undetermined(system: System, drift: Drift, rows: Rows) -> None:
    """Warn of a function that nearly solves the homogeneous equations, between the points as well.

    The candidate is the error's covariance with the point where the power function peaks. Too few points also
    leave the power function large, but then the candidate has a large residual between them.
    """
    interior = rows.parts[-1]
    if len(interior) < 8 or system.contrasts.drift_size:
        return
    sample = interior[:: math.ceil(len(interior) / 128)]
    at = functionals(sample.points)
    share = system.variance(at, drift(at)) / system.contrasts.covariance.diagonal(at)
    if not share.max() > 1e-3:
        return
    peak = at[share.argmax()[None]]
    gaps = torch.cdist(sample.points, interior.points, compute_mode="donot_use_mm_for_euclid_dist")
    nearest = interior.points[gaps.masked_fill(gaps == 0, math.inf).argmin(1)]
    between = Functionals(torch.lerp(sample.points, nearest, 0.4), sample.stencils)
    values, residual = (
        system.covariance(part, drift(part), peak, drift(peak))[:, 0] for part in (at, between)
    )
    if (residual / strength(sample, diameter(rows.points))).abs().mean() < 0.02 * values.abs().mean():
        warn_accuracy(
            "the equations hardly determine the solution: the problem is singular or nearly so, or boundary data "
            f"are missing near {[round(value, 6) for value in peak.points[0].tolist()]}. See power(x), and add "
            "boundary points there or move op away from its eigenvalue"
        )


def relative_misfit(system: System, drift: Drift, rows: Rows, data: Tensor) -> float:
    """How far the functions fitted to data `(k, n)` miss them. Warns where that matters."""
    fit, length = system.coefficients(data), diameter(rows.points)
    miss = rows.map(lambda part: system.evaluate(fit, part, drift(part))) - data
    unit = rows.map(lambda part: strength(part, length))
    misfit = float(
        (miss / unit).abs().max() / (data / unit).abs().max().clamp(min=torch.finfo(data.dtype).tiny)
    )
    if not misfit <= LARGEST_MISFIT:
        warn_accuracy(
            f"the system is ill-conditioned: the solution misses its equations at the points by {misfit:.1e} of "
            "their size. Use a shorter lengthscale, a rougher kernel, or points that are further apart"
        )
    return misfit
