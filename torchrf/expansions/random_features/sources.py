"""What random features read in a kernel's normal form, and what the sources of their frequencies share."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf.covariance import (
    Anchored,
    Cosine,
    Covariance,
    Periodic,
    Profile,
    Radial,
    Scaled,
    SpectralMixture,
)
from torchrf.covariance.normal_form import Factor, Term, terms
from torchrf.covariance.opaque import Opaque
from torchrf.covariance.thin_plate import ThinPlateProfile
from torchrf.expansions.base import Accuracy


class SpectralFactor(NamedTuple):
    """`shape` at the lag `matrix @ τ`, for a matrix `(*batch, k, d)` that includes a profile's lengthscales."""

    shape: Profile | Periodic | Cosine | SpectralMixture | Opaque
    matrix: Tensor


class FrequencySource:
    """Draws frequencies for one factor, from chances that the plan fixes. Weights make up for the difference."""

    def noise(
        self, shape: tuple[int, ...], lines: int, stratified: bool, generator: torch.Generator | None
    ) -> Tensor:
        """The random numbers for features of shape `(..., n)`, which share that many directions."""
        raise NotImplementedError

    def frequencies(self, factor: SpectralFactor, noise: Tensor, frozen: bool) -> tuple[Tensor, Tensor]:
        """Frequencies `(..., n, d)` and the logs of their weights `(..., n)`, whose mean is the variance."""
        raise NotImplementedError

    def accuracy(self, factor: SpectralFactor) -> Accuracy:
        raise NotImplementedError


def pieces(covariance: Covariance, dim: int) -> list[tuple[Anchored | None, list[Term]]]:
    """Independent parts that add up to the covariance, with their terms: the plain ones, then each anchored one."""
    plain, anchored = [], []
    for term in terms(covariance.in_dimension(dim)):
        base = term.factors[0].base if len(term.factors) == 1 and not term.factors[0].maps else None
        if isinstance(base, Anchored):
            inner = Scaled(base.base, term.variance) if isinstance(term.variance, Tensor) else base.base
            anchored.append((Anchored(inner, base.anchors), _with_levels(terms(inner), dim)))
        else:
            plain.append(term)
    return [(None, _with_levels(plain, dim)), *anchored] if plain else [*anchored]


def spectral_factor(factor: Factor, identity: Tensor) -> SpectralFactor:
    """A factor whose spectrum is known, or a ValueError."""
    base, matrix = factor.base, factor.matrix(identity)
    if isinstance(base, Periodic | Cosine | SpectralMixture):
        return SpectralFactor(base, matrix)
    if isinstance(base, Radial):
        return SpectralFactor(base.profile, matrix / base.lengthscale[..., None])
    if isinstance(base, Opaque) and base.stationary:
        return SpectralFactor(base, matrix / lengthscales(base)[..., None])
    raise ValueError(f"the spectrum of its {type(base).__name__} part is not known")


def _with_levels(found: list[Term], dim: int) -> list[Term]:
    """The terms, multiplied out as if each cut-off thin-plate factor were its power law plus a constant."""
    by_position = {factor.position: factor for term in found for factor in term.factors}
    for position in sorted(by_position, reverse=True):
        base, maps, _ = by_position[position]
        if isinstance(base, Radial) and isinstance(base.profile, ThinPlateProfile) and not base.profile.exact:
            seen = dim if not maps else len(maps[-1]) if isinstance(maps[-1], tuple) else maps[-1].shape[-2]
            level = base.profile.omega0**-2 - seen * lowest_frequency(base.profile, seen) ** -2
            found = _plus_constant(found, position, level)
    return found


def _plus_constant(found: list[Term], position: int, level: float) -> list[Term]:
    """The terms once a constant is added to the factor at a position, in the order that `terms` would give."""
    result = []
    runs = itertools.groupby(found, lambda t: [f.position for f in t.factors if f.position <= position])
    for leading, group in runs:
        run = list(group)
        result += run
        for variance, factors in run if position in leading else []:
            result.append(Term(variance * level, tuple([f for f in factors if f.position != position])))
    return result


def lengthscales(covariance: Opaque) -> Tensor:
    """Those of an unknown kernel, `(*batch, 1 or d)`; one if it has none."""
    kernel = covariance.kernel
    if not kernel.has_lengthscale:
        return covariance.unit[None]
    raw = covariance.function.tensors()["raw_lengthscale"]
    values = kernel.raw_lengthscale_constraint.transform(raw).squeeze(-2)
    return values if covariance.index is None else values[covariance.index]


def lowest_frequency(profile: ThinPlateProfile, dim: int) -> float:
    """Where to cut off the power law |ω|^(−d − 2) so that it gives the kernel's r² (ln r − b).

    Cut off at ω₁ it gives d/ω₁² + r² (ln r − b₁) − ω₁² r⁴/8(d + 2) + …, with b₁ = ln(2/ω₁) + (ψ(2) + ψ(1 + d/2))/2.
    The kernel's constant c is larger than d/ω₁², and a random level supplies the difference.
    """
    if profile.exact:
        if dim > 1:
            raise ValueError("ThinPlateKernel(exact=True) has a spectrum in dimension 1 only")
        return profile.omega0
    harmonic = sum([2 / j for j in range(dim, 0, -2)]) - dim % 2 * math.log(4)
    return 2 * profile.omega0 * math.exp((harmonic - 1) / 2)


def uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent numbers in [0, 1), in the dtype and on the device of a tensor."""
    device = (generator or like).device
    return torch.rand(shape, dtype=like.dtype, device=device, generator=generator).to(like.device)


def unit_vectors(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent uniform directions along the last axis."""
    normal = torch.randn(shape, dtype=torch.float32, device=(generator or like).device, generator=generator)
    return torch.nn.functional.normalize(normal.to(like) + 1e-30, dim=-1, eps=0)


def picked(table: Tensor, index: Tensor) -> Tensor:
    """Entries of a table `(*batch, q)` at indices `(..., n)`, broadcast."""
    leading = broadcast_shapes(table.shape[:-1], index.shape[:-1])
    return table.expand(*leading, -1).gather(-1, index.expand(*leading, -1))
