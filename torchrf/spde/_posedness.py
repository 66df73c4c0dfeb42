"""Whether the equations determine the solution, and whether the computed one satisfies them."""

import math

import torch
from torch import Tensor

from torchrf.conditioning.solvers.system import System
from torchrf.conditioning.trend import Drift
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.errors import warn_accuracy
from torchrf.operators import Functionals, MultiIndex, functionals

LARGEST_MISFIT = 1e-3
# Resolved solutions stay under about 0.1, and those with a singularity rarely get under 0.5.
LARGEST_RESIDUAL = 0.4


def strength(at: Functionals, length: float) -> Tensor:
    """The size `(n,)` that each functional gives a function of size 1 which varies over that length."""
    total = at.points.new_zeros(len(at))
    for stencil in at.stencils:
        ones = at.points.new_ones(len(at) * stencil.size)
        for index, weight in stencil.weights.items():
            size = weight.abs() if isinstance(weight, Tensor) else abs(weight)
            total = total + stencil.reduce(ones, size) * (math.pi / length) ** sum(index)
    return total.clamp(min=torch.finfo(total.dtype).tiny ** 0.5)


def on_lines(at: Functionals, center: Tensor) -> Tensor:
    """The functionals of 1 and of each coordinate of x − center, `(1 + d, n)`."""

    def partial(points: Tensor, index: MultiIndex) -> Tensor:
        if sum(index) == 0:
            return torch.cat([torch.ones_like(points[:, :1]), points - center], 1).mT
        column = points.new_tensor([0, *index]) * (sum(index) == 1)
        return column[:, None].expand(-1, len(points))

    return at.apply(lambda points, indices: [partial(points, index) for index in indices])


class Equations:
    """The functionals of a problem, the inner ones last, with the system that fits functions to their data.

    Attributes:
        length: The diagonal of the points' bounding box, or 1 for a single point.
        unit: The `strength` of each functional, by which equations of different orders are compared.
    """

    def __init__(self, system: System, drift: Drift, observed: FunctionalList) -> None:
        self.system, self.drift, self.observed, self.interior = system, drift, observed, observed.parts[-1]
        self.length = _diameter(observed.points)
        self.unit = observed.map(lambda part: strength(part, self.length))

    def warn_if_undetermined(self) -> bool:
        """Warn of a function that nearly solves the homogeneous equations, between the points as well.

        The candidate is the error's covariance with the point where the power function peaks. Too few points also
        leave the power function large, but then the candidate has a large residual between them.
        True if it has warned.
        """
        system, drift, interior = self.system, self.drift, self.interior
        if len(interior) < 8 or system.contrasts.drift_size:
            return False
        sample = interior[:: math.ceil(len(interior) / 128)]
        at = functionals(sample.points)
        share = system.variance(at, drift(at)) / system.contrasts.covariance.diagonal(at)
        if not share.max() > 1e-3:
            return False
        peak = at[share.argmax()[None]]
        gaps = torch.cdist(sample.points, interior.points, compute_mode="donot_use_mm_for_euclid_dist")
        nearest = interior.points[gaps.masked_fill(gaps == 0, math.inf).argmin(1)]
        between = Functionals(torch.lerp(sample.points, nearest, 0.4), sample.stencils)
        values, residual = (
            system.covariance(part, drift(part), peak, drift(peak))[:, 0] for part in (at, between)
        )
        undetermined = (residual / strength(sample, self.length)).abs().mean() < 0.02 * values.abs().mean()
        if undetermined:
            warn_accuracy(
                "the equations hardly determine the solution: the problem is singular or nearly so, or boundary "
                f"data are missing near {[round(value, 6) for value in peak.points[0].tolist()]}. See power(x), "
                "and add boundary points there or move op away from its eigenvalue"
            )
        return bool(undetermined)

    def misfit(self, data: Tensor) -> float:
        """How far the functions fitted to data `(k, n)` miss them. Warns where that matters."""
        fit = self.system.coefficients(data)
        miss = self.observed.map(lambda part: self.system.evaluate(fit, part, self.drift(part))) - data
        misfit = float((miss / self.unit).abs().max() / self._size(data).max())
        if not misfit <= LARGEST_MISFIT:
            warn_accuracy(
                f"the system is ill-conditioned: the solution misses its equations at the points by {misfit:.1e} "
                "of their size. Use a shorter lengthscale, a rougher kernel, or points that are further apart"
            )
        return misfit

    def residual(self, data: Tensor) -> float:
        """How far the functions fitted to data `(k, n)` miss the inner equation between the points; the worst RMS.

        Forcing and coefficients may be known only at the points, so midway between two both ends are averaged.
        """
        interior, points = self.interior, self.interior.points
        count, dim = points.shape
        gaps = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        # The very nearest neighbours would span only the narrowest gaps.
        partners = gaps.topk(min(2 * dim + 1, count), largest=False).indices[:, -1]
        fit, forcing, unit = self.system.coefficients(data), data[:, -count:], self.unit[-count:]
        middle = (points + points[partners]) / 2
        ends = (Functionals(middle, end.stencils) for end in (interior, interior[partners]))
        found = sum(self.system.evaluate(fit, end, self.drift(end)) for end in ends)
        miss = (found - forcing - forcing[:, partners]) / 2 / torch.maximum(unit, unit[partners])
        return float((miss / self._size(data)).square().mean(1).max().sqrt())

    def _size(self, data: Tensor) -> Tensor:
        return (data / self.unit).abs().amax(1, keepdim=True).clamp(min=torch.finfo(data.dtype).tiny)


def require_unique(observed: FunctionalList) -> None:
    """Refuse equations that a constant or a linear function satisfies with zero data."""
    center, length = observed.points.mean(0), _diameter(observed.points)
    lines = observed.map(lambda part: on_lines(part, center) / strength(part, length))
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


def warn_if_unresolved(residual: float) -> None:
    """Warn of a solution that satisfies its equation only at the points."""
    if residual > LARGEST_RESIDUAL:
        warn_accuracy(
            f"the solution is not resolved: between the points it misses the equation by {residual:.0%} of the "
            "data's size. Use more points, a longer lengthscale or a smoother kernel. If that does not help, the "
            "true solution has a singularity that smooth kernels cannot follow, as at an inward corner, a jump in "
            "the boundary values, or a change from Dirichlet to Neumann along a smooth edge"
        )


def _diameter(points: Tensor) -> float:
    return float((points.amax(0) - points.amin(0)).norm()) or 1.0
