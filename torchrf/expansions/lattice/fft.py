"""Circulant embedding, on and off the grid."""

import functools
from typing import Self

from torchrf.covariance.normal_form import terms
from torchrf.covariance.wrapped import Wrapped
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.by_terms import ByTerms, of_sum, request_for, unwrapped
from torchrf.expansions.candidate import Candidate
from torchrf.expansions.choice import choose
from torchrf.expansions.lattice.embedding import CirculantEmbedding, OnLattice, padding_factor
from torchrf.expansions.lattice.mixture import is_axis_aligned, is_gaussian_mixture
from torchrf.expansions.lattice.mixture_embedding import MixtureEmbedding
from torchrf.expansions.series.kronecker import Kronecker, is_separable
from torchrf.expansions.translates.newton import Newton
from torchrf.io import stored

# A smooth term whose padding would pass this many times the domain's volume may take another basis instead.
MOST_PADDING = 64


@stored("expansion/fft")
class FFT(ByTerms, OnLattice):
    """Independent Fourier modes summed by FFT on a padded lattice, and a B-spline through the nodes.

    A kernel is taken term by term. Gaussian mixtures (Matérn, RBF, rational quadratic) are split by width, so they
    need little padding at any lengthscale. Other terms are embedded whole. Where it is cheaper, a smooth product over
    the axes (periodic, spectral mixture) gets a few functions per axis, and a smooth term that reaches too far for
    any padding gets a Newton basis.
    """

    method = "fft"
    least_cost = costs.LATTICE_PLAN

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        parts, accuracies = [], []
        for group, kinds in _groups(request):
            job = request_for(request, group)
            candidates = [
                Candidate(cls, functools.partial(kind.cost, job), functools.partial(kind.plan, job))
                for kind in kinds
            ]
            part, accuracy, _ = choose(job, candidates, {}, named=len(kinds) == 1)
            parts.append((group, part))
            accuracies.append(accuracy)
        return cls(parts), of_sum(accuracies)

    @classmethod
    def cost(cls, request: Request) -> float:
        jobs = [(request_for(request, group), kinds) for group, kinds in _groups(request)]
        return sum(min(kind.cost(job) for kind in kinds) for job, kinds in jobs)


def _groups(request: Request) -> list[tuple[list[int], list[type[Expansion]]]]:
    """The positions of terms that are drawn together, and the expansions that could draw them."""
    domain, periodic = request.domain, isinstance(request.members[0], Wrapped)
    extent = [length or max(domain.extent) or 1.0 for length in domain.extent]
    alone: list[tuple[list[int], list[type[Expansion]]]] = []
    aligned: list[int] = []
    rotated: list[int] = []
    embedded, lasting = [], []
    for position, term in enumerate(term.covariance() for term in terms(unwrapped(request.members[0]))):
        if is_gaussian_mixture(term, domain):
            (aligned if is_axis_aligned(term) else rotated).append(position)
        elif periodic:
            embedded.append(position)
        elif term.smoothness > 2 and padding_factor(term, extent, request) > MOST_PADDING:
            if is_separable(term):
                alone.append(([position], [Kronecker]))
            else:
                lasting.append(position)
        elif is_separable(term):
            alone.append(([position], [Kronecker, CirculantEmbedding]))
        else:
            embedded.append(position)
    together = [
        (aligned, MixtureEmbedding),
        (rotated, MixtureEmbedding),
        (embedded, CirculantEmbedding),
        (lasting, Newton),
    ]
    return [*((group, [kind]) for group, kind in together if group), *alone]
