"""Stationary kernels that are products over the axes, from one small Newton basis per axis."""

import dataclasses
import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.memory import chunks, require_memory
from torchrf.covariance import (
    Constant,
    Covariance,
    GaussianProfile,
    Mapped,
    Product,
    Radial,
    Scaled,
    Selected,
)
from torchrf.covariance.separable import Separable
from torchrf.domains import Box, Domain, FiniteDomain, Grid
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.costs import TYPICAL_PATHS, typical_points
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.newton import Newton, estimate_rank
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex, functionals
from torchrf.operators.partials import partial_at


def is_separable(covariance: Covariance) -> bool:
    """Whether K(τ) = Πₐ hₐ(τₐ), with smooth factors."""
    if isinstance(covariance, Scaled | Selected):
        return is_separable(covariance.base)
    if isinstance(covariance, Product):
        return all(is_separable(part) for part in covariance.parts)
    if isinstance(covariance, Radial):
        return type(covariance.profile) is GaussianProfile
    return isinstance(covariance, Separable | Constant)


@stored("basis/kronecker", objects="axes", tensors="scale", numbers="batch_shape sizes size")
class KroneckerBasis(Basis):
    """All products of one function from each axis, times `scale`."""

    def __init__(self, axes: list[TranslateBasis], scale: Tensor) -> None:
        self.axes, self.scale, self.batch_shape = axes, scale, scale.shape
        self.sizes = [axis.size for axis in axes]
        self.size = math.prod(self.sizes)

    def prepare(self, z: Tensor) -> Tensor:
        return z * self.scale[..., None]

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            *others, last = self._factors(x, index)
            values = prepared.unflatten(-1, (-1, self.sizes[-1])) @ last
            for factor in reversed(others):
                values = (values.unflatten(-2, (-1, factor.shape[-2])) * factor.unsqueeze(-3)).sum(-2)
            return values.squeeze(-2)

        blocks = chunks(len(at), max(prepared.numel() // self.sizes[-1], sum(self.sizes)), prepared.device)
        return torch.cat(
            [at[rows].apply(lambda x, indices: [partial(x, k) for k in indices]) for rows in blocks], -1
        )

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not isinstance(domain, Grid):
            return None
        values = self.prepare(z)
        # Each product turns the first axis of coefficients into the last axis of nodes.
        for axis, basis in enumerate(self.axes):
            factor = basis.features(functionals(_line(domain, axis).probes(domain.shape[axis])))
            values = (values.unflatten(-1, (basis.size, -1)).mT @ factor).flatten(-2)
        return values.unflatten(-1, domain.shape)

    def features(self, at: Functionals) -> Tensor:
        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            product = self.scale[..., None, None]
            for factor in self._factors(x, index):
                product = (product.unsqueeze(-2) * factor.unsqueeze(-3)).flatten(-3, -2)
            return product

        return at.apply(lambda x, indices: [partial(x, index) for index in indices])

    def _factors(self, x: Tensor, index: MultiIndex) -> list[Tensor]:
        return [basis.features(partial_at(x[:, k : k + 1], (index[k],))) for k, basis in enumerate(self.axes)]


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
        return (
            sum(map(Newton.cost, lines)) + 1e-10 * TYPICAL_PATHS * typical_points(request.domain) * per_point
        )

    def basis(self, covariance: Covariance) -> KroneckerBasis:
        dim, like = len(self.axes), self.axes[0].centers
        variance = covariance.diagonal(like.new_zeros(1, dim))[..., 0]
        axes = [plan.basis(_along(covariance, axis, dim, like)) for axis, plan in enumerate(self.axes)]
        return KroneckerBasis(axes, variance ** ((1 - dim) / 2))

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        lines = [_on_line(dataclasses.replace(request, members=(member,)), k) for k in range(len(self.axes))]
        return _added(
            [plan.accuracy(line.members[0], line) for plan, line in zip(self.axes, lines, strict=True)]
        )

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
    # Differences of neighbours take the errors of the other axes too, which the margin leaves room for.
    tol = request.rounding + min(request.target, 0.1 * request.increment_target) / domain.dim
    return dataclasses.replace(request, members=members, domain=_line(domain, axis), tol=tol)


def _added(accuracies: list[Accuracy]) -> Accuracy:
    worst = Accuracy.worst(accuracies)
    return dataclasses.replace(worst, error=sum(accuracy.error for accuracy in accuracies))
