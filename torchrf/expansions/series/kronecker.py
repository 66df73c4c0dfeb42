"""Stationary kernels that are products over the axes, from one small Newton basis per axis."""

import dataclasses
import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance, GaussianProfile, Mapped
from torchrf.covariance.normal_form import terms
from torchrf.covariance.separable import Separable
from torchrf.domains import Box, Domain, Grid
from torchrf.expansions import budget, costs
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.series.tensor_product import AxisBasis, TensorProductBasis
from torchrf.expansions.translates.newton import Newton
from torchrf.expansions.translates.rank import estimate_rank
from torchrf.io import stored


def is_separable(covariance: Covariance) -> bool:
    """Whether K(τ) = Πₐ hₐ(τₐ), with smooth factors."""
    first, *others = terms(covariance)
    return not others and all(
        factor.is_axis_aligned
        and (
            isinstance(factor.base, Separable)
            or type(getattr(factor.base, "profile", None)) is GaussianProfile
        )
        for factor in first.factors
    )


@stored("expansion/kronecker", objects="axes", numbers="num_coefficients")
class Kronecker(Expansion):
    """K(τ) = K(0)¹⁻ᵈ Πₐ K(τₐ eₐ), so the errors of the axes add up."""

    def __init__(self, axes: list[Newton]) -> None:
        self.axes = axes
        self.num_coefficients = math.prod([axis.num_coefficients for axis in axes])

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        plans = [Newton.plan(_on_line(request, axis)) for axis in range(request.domain.dim)]
        expansion = cls([plan for plan, _ in plans])
        what = f"a basis of {expansion.num_coefficients} functions"
        require_memory(64 * expansion.num_coefficients, request.memory_limit, what, "raise tol")
        return expansion, _added([accuracy for _, accuracy in plans])

    @classmethod
    def cost(cls, request: Request) -> float:
        lines = [_on_line(request, axis) for axis in range(request.domain.dim)]
        ranks = [estimate_rank(line.members[0], line) for line in lines]
        per_point = max(ranks) if isinstance(request.domain, Grid) else math.prod(ranks) + 100 * sum(ranks)
        products = 2 * costs.TYPICAL_PATHS * costs.typical_points(request.domain) * per_point
        return sum(map(Newton.cost, lines)) + costs.MULTIPLY_ADD * products

    def basis(self, covariance: Covariance) -> TensorProductBasis:
        dim, like = len(self.axes), self.axes[0].centers
        variance = covariance.diagonal(like.new_zeros(1, dim))[..., 0]
        axes = [plan.basis(_along(covariance, axis, dim, like)) for axis, plan in enumerate(self.axes)]
        scale = variance[(..., *[None] * dim)] ** ((1 - dim) / 2)
        amplitudes = scale.expand(*variance.shape, *[axis.size for axis in axes])
        return TensorProductBasis([AxisBasis(axis) for axis in axes], amplitudes)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        job = dataclasses.replace(request, members=(member,))
        return _added([plan.measured(_on_line(job, axis))[1] for axis, plan in enumerate(self.axes)])

    def remarks(self) -> str:
        return f"{' x '.join(str(axis.num_coefficients) for axis in self.axes)} products of Newton functions"


def _along(covariance: Covariance, axis: int, dim: int, like: Tensor) -> Covariance:
    return Mapped(covariance, torch.eye(dim, dtype=like.dtype, device=like.device)[:, axis : axis + 1])


def _line(domain: Domain, axis: int) -> Domain:
    low, high = domain.bounds[axis]
    if isinstance(domain, Grid):
        return Grid(domain.shape[axis], low, high, dtype=domain.dtype, device=domain.device)
    if low == high:
        return Grid(1, low, low + abs(low) + 1, dtype=torch.float64, device=domain.device)
    return Box(low, high, dtype=domain.dtype, device=domain.device)


def _on_line(request: Request, axis: int) -> Request:
    domain = request.domain
    members = tuple(_along(member, axis, domain.dim, domain.lower) for member in request.members)
    tol = request.rounding + min(request.target, budget.OTHER_AXES * request.increment_target) / domain.dim
    return dataclasses.replace(request, members=members, domain=_line(domain, axis), tol=tol)


def _added(accuracies: list[Accuracy]) -> Accuracy:
    worst = Accuracy.worst(accuracies)
    return dataclasses.replace(worst, error=sum(accuracy.error for accuracy in accuracies))
