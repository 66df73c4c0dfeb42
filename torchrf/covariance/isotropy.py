"""Sums and products of radial covariances, seen as one radial covariance."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.families import GaussianProfile, MaternProfile, PolyharmonicProfile, RationalProfile
from torchrf.covariance.normal_form import factors, terms
from torchrf.covariance.pairs import product_rule, total
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial, common_length
from torchrf.io import stored

_ANALYTIC_OFF_ZERO = (MaternProfile, GaussianProfile, RationalProfile, PolyharmonicProfile)


@stored("profile/combined", objects="covariance", tensors="length")
class CombinedProfile(Profile):
    """The profile of a sum or product of isotropic radial covariances, in units of `length` (*batch,)."""

    _event_dims: ClassVar = {"length": 0}
    # Its parts look after their own derivatives.
    analytic = True

    def __init__(self, covariance: Covariance, length: Tensor) -> None:
        self.covariance, self.length = covariance, length

    @property
    def smoothness(self) -> float:
        return self.covariance.smoothness

    @property
    def edge_order(self) -> float:
        return min([radial.profile.edge_order for radial in _isotropic_factors(self.covariance)])

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        slopes = [
            radial.slopes(s, self.length, max(orders)) for radial in _isotropic_factors(self.covariance)
        ]
        summands = []
        for variance, found in terms(self.covariance):
            shape = functools.reduce(product_rule, [slopes[factor.position] for factor in found])
            weight = variance[..., None, None] if isinstance(variance, Tensor) else variance
            summands.append([weight * shape[order] for order in orders])
        return [total(same) for same in zip(*summands, strict=True)]


def _isotropic_factors(covariance: Covariance) -> list[Radial]:
    """All its factors, by position, if each is isotropic and no term is a constant; else none."""
    found = factors(covariance)
    radials = [base for base, maps, _ in found if isinstance(base, Radial) and base.is_isotropic and not maps]
    return radials if len(radials) == len(found) and all(term.factors for term in terms(covariance)) else []


def as_radial(covariance: Covariance) -> Radial | None:
    """The covariance as one profile and a lengthscale, or None if it is not known to be radial."""
    if isinstance(covariance, Radial):
        return covariance
    radials = _isotropic_factors(covariance)
    if not radials:
        return None
    length = common_length(radials)
    return Radial(CombinedProfile(covariance, length[..., 0]), length)


def analytic_metric(covariance: Covariance, dim: int) -> Tensor | None:
    """An invertible M (d, d) such that an unbatched K is an analytic function of |M(x − y)| > 0, if one is known."""
    metrics = []
    for factor in factors(covariance):
        base = factor.base
        if not (isinstance(base, Radial) and isinstance(base.profile, _ANALYTIC_OFF_ZERO)):
            return None
        matrix = factor.matrix(torch.diag(base.lengthscale.new_ones(dim)))
        if len(matrix) != dim or torch.linalg.matrix_rank(matrix) < dim:
            return None
        metrics.append(matrix / base.lengthscale.unsqueeze(-1))
    shapes = [metric / metric.norm() for metric in metrics]
    return metrics[0] if metrics and all(torch.allclose(shape, shapes[0]) for shape in shapes) else None
