"""Circulant embedding, on and off the grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

from torchrf.covariance import Covariance, Scaled, Selected, Sum
from torchrf.covariance.wrapped import Wrapped
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request, SumBasis
from torchrf.expansions.lattice.mixture import leaves
from torchrf.expansions.lattice.spectrum import Spectrum, padding_factor
from torchrf.expansions.lattice.tilted import TiltedSpectrum, is_tilted
from torchrf.expansions.series.kronecker import Kronecker, is_separable
from torchrf.expansions.translates.newton import Newton
from torchrf.io import stored


@stored("expansion/fft", numbers="num_coefficients", mixed="parts")
class FFT(Expansion):
    """Independent waves summed by FFT on a padded lattice, and a B-spline through the nodes.

    A kernel is taken term by term. Mixtures of Gaussians (Matérn, RBF, rational quadratic) are split by width,
    so they need little padding at any lengthscale. Smooth products over the axes (periodic, spectral mixture)
    get a few functions per axis. Other terms are embedded whole, or if they are smooth and reach too far for
    that, get a Newton basis.
    """

    method = "fft"
    least_cost = 0.006

    def __init__(self, parts: list[tuple[list[int], Expansion]]) -> None:
        self.parts = parts
        self.num_coefficients = sum(part.num_coefficients for _, part in parts)

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        if not request.members[0].stationary:
            raise ValueError("method 'fft' needs a stationary kernel; use 'newton' or 'auto'")
        if request.domain.dim > 3:
            raise ValueError(
                f"method 'fft' serves up to 3 dimensions, not {request.domain.dim}; use 'newton' or 'auto'"
            )
        parts, accuracies = [], []
        for kind, terms in _grouped(request):
            part, accuracy = kind.plan(_job(request, terms))
            parts.append((terms, part))
            accuracies.append(accuracy)
        # Each part's error is relative to its own share of the variance, so the worst of them holds for the sum.
        return cls(parts), Accuracy.worst(accuracies)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, member = request.domain, request.members[0]
        if not member.stationary or domain.dim > 3:
            return math.inf
        return sum(kind.cost(_job(request, terms)) for kind, terms in _grouped(request))

    def basis(self, covariance: Covariance) -> Basis:
        bases = [part.basis(_part(covariance, terms)) for terms, part in self.parts]
        return bases[0] if len(bases) == 1 else SumBasis(bases)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Accuracy.worst(part.accuracy(_part(member, terms), request) for terms, part in self.parts)

    def remarks(self) -> str:
        return " and ".join(
            part.remarks() or f"{part.num_coefficients} Newton functions" for _, part in self.parts
        )


def _terms(covariance: Covariance) -> list[Covariance]:
    if isinstance(covariance, Wrapped):
        return _terms(covariance.base)
    if isinstance(covariance, Sum):
        return [term for part in covariance.parts for term in _terms(part)]
    if isinstance(covariance, Scaled):
        return [Scaled(term, covariance.variance) for term in _terms(covariance.base)]
    if isinstance(covariance, Selected):
        return [Selected(term, covariance.dims) for term in _terms(covariance.base)]
    return [covariance]


def _part(covariance: Covariance, chosen: Sequence[int]) -> Covariance:
    terms = _terms(covariance)
    return terms[chosen[0]] if len(chosen) == 1 else Sum([terms[k] for k in chosen])


def _job(request: Request, terms: Sequence[int]) -> Request:
    return dataclasses.replace(request, members=tuple(_part(member, terms) for member in request.members))


def _grouped(request: Request) -> list[tuple[type[Expansion], list[int]]]:
    """The kernel's terms, by how they are drawn."""
    domain, periodic = request.domain, isinstance(request.members[0], Wrapped)
    extent = [length or max(domain.extent) or 1.0 for length in domain.extent]
    alone: list[tuple[type[Expansion], list[int]]] = []
    mixtures, embedded, lasting = [], [], []
    for position, term in enumerate(_terms(request.members[0])):
        if leaves(term) is not None:
            mixtures.append(position)
        elif periodic:
            embedded.append(position)
        elif is_separable(term):
            alone.append((Kronecker, [position]))
        elif is_tilted(term):
            alone.append((TiltedSpectrum, [position]))
        elif term.smoothness > 2 and padding_factor(term, extent, request) > 64:
            lasting.append(position)
        else:
            embedded.append(position)
    groups = [(Spectrum, mixtures), (Spectrum, embedded), (Newton, lasting), *alone]
    return [(kind, terms) for kind, terms in groups if terms]
