"""Circulant embedding, on and off the grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

from torchrf.domains import Grid
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions._lattice.embedding import decay_reach
from torchrf.expansions._lattice.layout import lay_out
from torchrf.expansions._lattice.mixture import leaves
from torchrf.expansions._lattice.spectrum import EmbeddedSpectrum, MixtureSpectrum, Spectrum, is_mixture
from torchrf.expansions._lattice.wrapped import Wrapped
from torchrf.expansions.base import (
    TYPICAL_PATHS,
    Accuracy,
    Basis,
    Expansion,
    Request,
    SumBasis,
    typical_points,
)
from torchrf.expansions.newton import Newton
from torchrf.kernels import Covariance, Scaled, Selected, Sum

# The share of the error that the spline between nodes may take at first.
SPLINE_SHARE = 0.65
ATTEMPTS = 6


class FFT(Expansion):
    """Independent waves summed by FFT on a padded lattice, and a B-spline through the nodes.

    A kernel is taken term by term. Mixtures of Gaussians (Matérn, RBF, rational quadratic) are split by width,
    so they need little padding at any lengthscale. Other terms that decay are embedded whole. Smooth terms that
    do not decay, such as periodic ones, have no embedding, and get a Newton basis.
    """

    method = "fft"

    def __init__(self, parts: list[tuple[list[int], Spectrum | Newton]]) -> None:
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
        parts: list[tuple[list[int], Spectrum | Newton]] = []
        accuracies = []
        for kind, terms in _grouped(request).items():
            job = dataclasses.replace(
                request, members=tuple(_part(member, terms) for member in request.members)
            )
            part, accuracy = Newton.plan(job) if kind == "lasting" else plan_spectrum(job)
            parts.append((terms, part))
            accuracies.append(accuracy)
        # Each part's error is relative to its own share of the variance, so the worst of them holds for the sum.
        return cls(parts), Accuracy.worst(accuracies)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, member = request.domain, request.members[0]
        if not member.stationary or domain.dim > 3:
            return math.inf
        seconds = 0.0
        for kind, terms in _grouped(request).items():
            ends = tuple(_part(request.members[k], terms) for k in {0, len(request.members) - 1})
            job = dataclasses.replace(request, members=ends)
            seconds += (
                len(request.members)
                / len(ends)
                * (0.001 + Newton.cost(job) if kind == "lasting" else _lattice_cost(job, kind))
            )
        return seconds

    def basis(self, covariance: Covariance) -> Basis:
        bases: list[Basis] = [part.basis(_part(covariance, terms)) for terms, part in self.parts]
        return bases[0] if len(bases) == 1 else SumBasis(bases)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Accuracy.worst(part.accuracy(_part(member, terms), request) for terms, part in self.parts)

    def remarks(self) -> str:
        return " and ".join(
            f"a Newton basis of rank {part.num_coefficients} for the terms that do not decay"
            if isinstance(part, Newton)
            else part.describe()
            for _, part in self.parts
        )


def plan_spectrum(request: Request) -> tuple[Spectrum, Accuracy]:
    """Plan from error models, measure, and tighten the models until the measurement agrees."""
    members, on_nodes = request.members, isinstance(request.domain, Grid) and not request.derivatives
    best, tightness = Accuracy(math.inf, False), 1.0
    for _ in range(ATTEMPTS):
        try:
            lattice = lay_out(members, request, "fft", SPLINE_SHARE * request.target * math.sqrt(tightness))
            budget, increments = (
                (0.5 if on_nodes else 0.25) * request.target * tightness,
                0.4 * request.increment_target * tightness,
            )
            if is_mixture(members, lattice, request):
                spectrum: Spectrum = MixtureSpectrum(members, lattice, request, budget, increments)
            else:
                spectrum = EmbeddedSpectrum(members, lattice, request, budget * tightness)
        except MemoryLimitError:
            if math.isinf(best.error):
                raise
            break
        accuracy = Accuracy.worst(spectrum.accuracy(member, request) for member in members)
        # Between nodes, and between the members that stand for a range, the error is only sampled.
        margin = 1.0 if accuracy.is_bound and not request.varying else 1.08
        if request.accepts(dataclasses.replace(accuracy, error=margin * accuracy.error)):
            return spectrum, accuracy
        best, tightness = min(best, accuracy, key=lambda found: found.error), tightness / 4
    raise request.out_of_reach("fft", best, "raise tol or memory_limit, or use 'newton' or 'cholesky'")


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


def _grouped(request: Request) -> dict[str, list[int]]:
    """The kernel's terms, by how they are drawn."""
    domain, groups = request.domain, {}  # type: ignore[var-annotated]
    extent = [length or max(domain.extent) or 1.0 for length in domain.extent]
    for position, term in enumerate(_terms(request.members[0])):
        kind = "embedded" if leaves(term) is None else "mixture"
        if kind == "embedded" and term.smoothness > 2 and not isinstance(request.members[0], Wrapped):
            reach = decay_reach(term, extent, request.tol, domain.device)
            if (
                reach is None
                or math.prod(1 + far / length for far, length in zip(reach, extent, strict=True)) > 64
            ):
                kind = "lasting"
        groups.setdefault(kind, []).append(position)
    return groups


def _lattice_cost(request: Request, kind: str) -> float:
    domain = request.domain
    try:
        lattice = lay_out(request.members[:1], request, "fft", SPLINE_SHARE * request.target)
    except ToleranceError:
        # Still finite, so that if nothing else fits, the user hears how near this method came.
        return 1e6
    nodes = 1.3 * math.prod(lattice.shape)
    if kind == "embedded":
        extent = [n * step for n, step in zip(lattice.shape, lattice.spacing, strict=True)]
        reach = decay_reach(request.members[0], extent, request.tol, domain.device)
        nodes *= (
            math.inf
            if reach is None
            else 2 * math.prod(1 + far / length for far, length in zip(reach, extent, strict=True))
        )
    off_nodes = (
        0 if isinstance(domain, Grid) else typical_points(domain) * (lattice.degree + 1) ** domain.dim * 8e-9
    )
    overhead = 0.008 if isinstance(domain, Grid) else 0.015
    return min(
        1e6, len(request.members) * (overhead + 8e-8 * nodes) + 1.5e-8 * TYPICAL_PATHS * nodes + off_nodes
    )
