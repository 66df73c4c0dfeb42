"""A kernel with a nugget: any method draws its other terms, and each point adds a coefficient of its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.covariance.normal_form import factors
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.sites import Sites
from torchrf.domains import Domain, FiniteDomain
from torchrf.errors import warn_accuracy
from torchrf.expansions import catalogue
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.choice import Choice
from torchrf.expansions.sum_basis import SumBasis
from torchrf.io import stored
from torchrf.operators import Functionals


def plan_with_nugget(request: Request, method: str, options: Mapping[str, Any]) -> Choice:
    """`catalogue.plan`, for a kernel that may have a nugget."""
    if not request.members[0].has_nugget:
        return catalogue.plan(request, method, options)
    for member in request.members:
        require_drawable(member, request.domain)
    others = tuple(split_nugget(member, request.domain.dim)[0] for member in request.members)
    choice = catalogue.plan(dataclasses.replace(request, members=others), method, options)
    return choice._replace(expansion=WithNugget(choice.expansion, Sites.of(request.domain)))


def require_drawable(covariance: Covariance, domain: Domain) -> None:
    """Refuse a nugget that one coefficient for each point cannot give."""
    if not covariance.has_nugget:
        return
    if not isinstance(domain, FiniteDomain):
        raise ValueError(
            f"a NuggetKernel has an independent value at every point, which no finite expansion can give all over a "
            f"{type(domain).__name__}; make the field on a Grid or on the points that you need, or leave out the nugget"
        )
    others, white = split_nugget(covariance, domain.dim)
    identity = torch.diag(torch.ones_like(domain.lower))
    maps = [part.matrix(identity) for part in factors(white or others) if part.base.has_nugget]
    if others.has_nugget or any(bool((torch.linalg.matrix_rank(each) < domain.dim).any()) for each in maps):
        raise ValueError(
            "a field's NuggetKernel must see every axis, and lie under no operator and no anchors; "
            "add it to the rest of the kernel without active_dims"
        )


@stored(
    "expansion/with_nugget", objects="inner sites", numbers="num_coefficients fixed_size linear fixed_basis"
)
class WithNugget(Expansion):
    """The `inner` plan, whose attributes show through, and then white noise. That is exact, so it adds no error."""

    def __init__(self, inner: Expansion, sites: Sites) -> None:
        self.inner, self.sites, self.num_coefficients = inner, sites, inner.num_coefficients + len(sites)
        self.fixed_size, self.linear, self.fixed_basis = inner.fixed_size, inner.linear, inner.fixed_basis

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def basis(self, covariance: Covariance) -> Basis:
        others, white = split_nugget(covariance, self.sites.points.shape[1])
        assert white is not None
        return SumBasis([self.inner.basis(others), NuggetBasis(white, self.sites)])

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        others = split_nugget(member, request.domain.dim)[0]
        return self.inner.accuracy(others, dataclasses.replace(request, members=(others,)))

    def coefficient_law(self, law: Law) -> Law:
        if law.needs_cells:
            raise ValueError(
                "Lévy noise lives on cells, and a NuggetKernel on points; draw the nugget as a second field"
            )
        return law

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, SumBasis)
        drawn, z = self.inner.draw(basis.parts[0], law, shape, domain, generator)
        white = law.sample((*shape, len(self.sites)), domain.dtype, domain.device, generator)
        return SumBasis([drawn, basis.parts[1]]), torch.cat([z, white], -1)

    def remarks(self) -> str:
        own = f"the nugget adds a coefficient for each of {len(self.sites)} points"
        return "; ".join(filter(None, [self.inner.remarks(), own]))


@stored("basis/nugget", objects="kernel sites", numbers="size batch_shape")
class NuggetBasis(Basis):
    """For each site, the function that is the kernel's standard deviation there and zero elsewhere."""

    may_narrow = False

    def __init__(self, kernel: Covariance, sites: Sites) -> None:
        self.kernel, self.sites, self.size, self.batch_shape = kernel, sites, len(sites), kernel.batch_shape

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        def values(points: Tensor, indices: list) -> list[Tensor]:
            number, spread = self._find(points)
            return [prepared[..., number] * spread.to(prepared.dtype)]

        return at.apply(values)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor:
        own = z[..., : domain.size] if self.sites.nodes else z[..., self.sites.place]
        points = domain.lower[None] if self.kernel.stationary else domain.exact_points
        return (own * self._spread(points).to(z.dtype)).unflatten(-1, domain.shape)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        def between(x: Tensor, y: Tensor) -> Tensor:
            (i, first), (j, second) = self._find(x), self._find(y)
            return (i[:, None] == j) * first.unsqueeze(-1) * second.unsqueeze(-2)

        return left.apply(lambda x, _: [right.apply(lambda y, _: [between(x, y)]).mT]).mT

    def variance(self, at: Functionals) -> Tensor:
        return self._find(at.points)[1].square() if at.is_values else super().variance(at)

    def _find(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's site, and the standard deviation that it gets from that: none, if there is no site."""
        number, points = self.sites.find(points)
        if readable(points) and (lost := int((number < 0).sum())):
            warn_accuracy(
                f"{lost} of {len(points)} points are not among the domain's own, or float32 cannot tell which they "
                "are, so the paths lack the nugget there; make the field on these points"
            )
        return number.clamp(min=0), self._spread(points) * (number >= 0)

    def _spread(self, points: Tensor) -> Tensor:
        """The standard deviations, with a finite gradient where they are zero."""
        variance = self.kernel.diagonal(points)
        return torch.where(variance > 0, variance, 1).sqrt() * (variance > 0)
