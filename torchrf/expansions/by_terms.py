"""A sum of independent fields, one for each group of the kernel's terms."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.covariance.normal_form import added, sum_of, summands, terms
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Domain
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.sum_basis import SumBasis
from torchrf.io import stored


@stored("expansion/by_terms", mixed="parts", numbers="num_coefficients overlap fixed_basis by_summands")
class ByTerms(Expansion):
    """f = Σ fᵢ, where fᵢ has some terms of the kernel's normal form as its covariance, and a plan of its own.

    Each part's error is relative to its own largest variance. Those of stationary parts add up to the whole's, so
    the worst part's error holds for the sum. Other parts may peak at different places, which `overlap` allows for.

    Args:
        parts: The positions of some terms, and their plan.
        overlap: At most by this factor do the parts' largest variances add up to more than the whole's.
    """

    def __init__(self, parts: list[tuple[list[int], Expansion]], overlap: int = 1) -> None:
        self.parts, self.overlap = parts, overlap
        # Plans of format version 1 count the kernel's summands as written, with no product multiplied out.
        self.by_summands = False
        self.num_coefficients = sum(part.num_coefficients for _, part in parts)
        self.fixed_basis = all(part.fixed_basis for _, part in parts)

    def basis(self, covariance: Covariance) -> Basis:
        bases = [part.basis(own) for part, own in self._split(covariance)]
        return bases[0] if len(bases) == 1 else SumBasis(bases)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return of_sum([part.accuracy(own, request) for part, own in self._split(member)], self.overlap)

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, SumBasis)
        drawn = [
            part.draw(own, law, shape, domain, generator)
            for (_, part), own in zip(self.parts, basis.parts, strict=True)
        ]
        return SumBasis([own for own, _ in drawn]), torch.cat([z for _, z in drawn], -1)

    def remarks(self) -> str:
        return " and ".join(part.remarks() or f"{part.num_coefficients} functions" for _, part in self.parts)

    def _split(self, covariance: Covariance) -> list[tuple[Expansion, Covariance]]:
        whole = unwrapped(covariance)
        if len(self.parts) == 1:
            return [(self.parts[0][1], whole)]
        found = summands(whole) if self.by_summands else [term.covariance() for term in terms(whole)]
        return [(part, added([found[place] for place in chosen])) for chosen, part in self.parts]


def of_sum(accuracies: Sequence[Accuracy], overlap: int = 1) -> Accuracy:
    """The accuracy of a sum of independent fields, from that of each."""
    worst = Accuracy.worst(accuracies)
    return dataclasses.replace(worst, error=overlap * worst.error)


def unwrapped(covariance: Covariance) -> Covariance:
    """Wrapping round a torus is linear, so each part wraps its own terms."""
    return covariance.base if isinstance(covariance, Wrapped) else covariance


def request_for(request: Request, chosen: Sequence[int], overlap: int = 1) -> Request:
    """The request for the terms at these positions."""

    def own(member: Covariance) -> Covariance:
        found = terms(whole := unwrapped(member))
        return whole if len(chosen) == len(found) else sum_of([found[place] for place in chosen])

    tol = request.tol if overlap == 1 else request.rounding + request.target / overlap
    return dataclasses.replace(request, members=tuple(map(own, request.members)), tol=tol)
