"""Cheap checks that are made while paths are used, of what planning could not foresee."""

import math

import torch

from torchrf.covariance import Covariance
from torchrf.domains import Domain, FiniteDomain, Grid, PointSet
from torchrf.errors import warn, warn_accuracy
from torchrf.expansions import Basis
from torchrf.expansions.accuracy import roughest
from torchrf.operators import Functionals
from torchrf.operators.partials import multi_indices, partial_at

# At most this many points of a call have their variance checked: the roughest in each part of the domain.
_CHECKED_POINTS = 256
# Between the points of a finite domain, so many calls on a field are checked, each at so many points.
_CHECKED_CALLS, _POINTS_BETWEEN = 4, 8
# Where `tol` need not hold, a variance that is off by this share is still worth a warning.
_GROSS = 0.1


def warn_outside(domain: Domain | None, at: Functionals) -> None:
    """Warn if the functionals touch points where `tol` need not hold."""
    if domain is not None and not domain.holds(locations := at.locations().detach()):
        warn_accuracy(
            f"{int((~domain.contains(locations)).sum())} of {len(locations)} points lie outside "
            f"{domain!r}, where the paths do not have the kernel's covariance; make the field on a larger "
            "domain"
        )


@torch.no_grad()
def warn_if_truncated(covariance: Covariance, basis: Basis, at: Functionals, derivatives: int) -> None:
    """Check the variance of a derivative whose order is above the planned one."""
    sample = at[:: math.ceil(len(at) / 64)]
    wanted = covariance.diagonal(sample)
    scale = wanted + 1e-6 * wanted.amax(-1, keepdim=True) + 1e-300
    error = float(((basis.variance(sample) - wanted).abs() / scale).max())
    if error > _GROSS:
        warn_accuracy(
            f"the variance of this derivative is {error:.0%} off, as the field was planned for orders "
            f"up to {derivatives}; make it with derivatives={at.order}"
        )


@torch.no_grad()
def warn_if_unresolved(
    covariance: Covariance, basis: Basis, at: Functionals, domain: Domain, tol: float
) -> None:
    """Check the variance where a kernel may have features that the plan's probes passed over."""
    prior = covariance.uneven_part
    if prior is None or (at.order == 0 and not at.is_pointwise):
        return
    points = at.points.detach().double()
    chosen = domain.contains(at.points.detach()).nonzero()[:, 0]
    if len(chosen) > _CHECKED_POINTS:
        chosen = chosen[roughest(prior, points[chosen], domain, _CHECKED_POINTS)]
    if not len(chosen):
        return
    # The plan covers each partial derivative, and its error is only an estimate.
    allowed = max(2 * tol, _GROSS if isinstance(domain, FiniteDomain) or at.order else 0)
    if gap := _variance_gap(covariance, basis, at[chosen], domain, allowed):
        warn_accuracy(
            f"the paths' variance is {gap:.2%} off at some of these points: the kernel has a feature there that is "
            "too narrow for the plan. Make the field on these points, or on a smaller domain"
        )


@torch.no_grad()
def warn_between_points(
    covariance: Covariance, basis: Basis, at: Functionals, domain: FiniteDomain, tol: float, checked: set
) -> None:
    """Check the variance of values between a finite domain's points. `checked` holds the field's earlier calls."""
    if (
        len(checked) >= _CHECKED_CALLS
        or not at.is_pointwise
        or at.order
        or covariance.unconditioned.has_nugget
    ):
        return
    call = (len(at), *at.points[0].tolist())
    if call in checked:
        return
    checked.add(call)
    if isinstance(domain, PointSet) and torch.equal(at.points.to(domain.points), domain.points):
        return
    sample = at[:: math.ceil(len(at) / _POINTS_BETWEEN)]
    x = sample.points.detach()
    between = domain.contains(x)
    if isinstance(domain, Grid):
        between &= (domain.project(x.double()) - x).abs().amax(1) > 1e-3 * min(domain.spacing)
    chosen = between.nonzero()[:, 0]
    if len(chosen) and _variance_gap(covariance, basis, sample[chosen], domain, max(2 * tol, _GROSS)):
        # No AccuracyWarning, which users turn into an error: to interpolate there may be just what they want.
        warn(
            f"the paths' variance is over {_GROSS:.0%} off at some of these points, which lie between those of "
            f"{domain!r}; make the field on all the points that you need, or on a Box"
        )


def _variance_gap(
    covariance: Covariance, basis: Basis, at: Functionals, domain: Domain, allowed: float
) -> float:
    """How far the paths' variance is off, relative to the domain's largest; zero if that is allowed."""
    sample, prior = at.to(torch.float64), covariance.uneven_part or covariance.unconditioned
    wanted = covariance.diagonal(sample)
    gap = (basis.resolved_variance(sample) - wanted).abs().amax(-1)
    largest = wanted.amax(-1) + (0 if at.has_outputs else 1e-9 * prior.diagonal(sample).abs().amax(-1))
    if bool((gap > allowed * largest).any()):
        output = at.stencils[0].output
        index = multi_indices(domain.dim, at.order)[-1]
        everywhere = partial_at(domain.probes(1024).double(), index, output)
        largest = torch.maximum(largest, covariance.diagonal(everywhere).amax(-1))
    return float((gap / largest).max()) if bool((gap > allowed * largest).any()) else 0.0
