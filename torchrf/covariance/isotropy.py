"""Sums and products of radial covariances, seen as one radial covariance."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.composite import Mapped, Product, Scaled, Sum
from torchrf.covariance.matern import MaternProfile
from torchrf.covariance.pairs import total
from torchrf.covariance.polyharmonic import PolyharmonicProfile
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial
from torchrf.covariance.smooth import GaussianProfile, RationalProfile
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
        return min([leaf.profile.edge_order for leaf in _leaves(self.covariance) or []])

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        slopes = self._up_to(self.covariance, s, max(orders))
        return [slopes[order] for order in orders]

    def _up_to(self, node: Covariance, s: Tensor, top: int) -> list[Tensor]:
        orders = range(top + 1)
        if isinstance(node, Radial):
            ratio = (self.length / node.lengthscale[..., 0]).square()[..., None, None]
            return [slope * ratio**k for k, slope in enumerate(node.profile(s * ratio, orders))]
        parts = [self._up_to(part, s, top) for part in node._parts()]
        if isinstance(node, Scaled):
            return [slope * node.variance[..., None, None] for slope in parts[0]]
        if isinstance(node, Sum):
            return [total(same) for same in zip(*parts, strict=True)]
        result = parts[0]
        for part in parts[1:]:
            result = [
                total([math.comb(k, j) * result[j] * part[k - j] for j in range(k + 1)]) for k in orders
            ]
        return result


def _leaves(covariance: Covariance) -> list[Radial] | None:
    """The radial parts of an isotropic covariance; None if it has a part of another kind."""
    if isinstance(covariance, Radial):
        return [covariance] if covariance.lengthscale.shape[-1] == 1 else None
    if not isinstance(covariance, Scaled | Sum | Product):
        return None
    parts = [_leaves(part) for part in covariance._parts()]
    return None if None in parts else [leaf for part in parts for leaf in part or []]


def as_radial(covariance: Covariance) -> Radial | None:
    """The covariance as one profile and a lengthscale, or None if it is not known to be radial."""
    if isinstance(covariance, Radial):
        return covariance
    leaves = _leaves(covariance)
    if leaves is None:
        return None
    # Quadrature rules have a break at one lengthscale, which suits the edge of a support.
    lengths = [leaf.lengthscale for leaf in leaves if leaf.profile.compact]
    lengths = lengths[:1] or [leaf.lengthscale for leaf in leaves]
    length = torch.stack(torch.broadcast_tensors(*lengths)).log().mean(0).exp()
    return Radial(CombinedProfile(covariance, length[..., 0]), length)


def analytic_metric(covariance: Covariance, dim: int) -> Tensor | None:
    """An invertible M (d, d) such that an unbatched K is an analytic function of |M(x − y)| > 0, if one is known."""
    if isinstance(covariance, Radial):
        known = isinstance(covariance.profile, _ANALYTIC_OFF_ZERO)
        return torch.diag(covariance.lengthscale.reciprocal().expand(dim)) if known else None
    if isinstance(covariance, Mapped):
        matrix = covariance.matrix
        inner = (
            analytic_metric(covariance.base, dim)
            if torch.linalg.matrix_rank(matrix) == len(matrix) == dim
            else None
        )
        return None if inner is None else inner @ matrix
    if not isinstance(covariance, Scaled | Sum | Product):
        return None
    metrics = [analytic_metric(part, dim) for part in covariance._parts()]
    shapes = [metric / metric.norm() for metric in metrics if metric is not None]
    alike = len(shapes) == len(metrics) and all(torch.allclose(shape, shapes[0]) for shape in shapes)
    return metrics[0] if alike else None
