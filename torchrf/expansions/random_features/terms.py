"""A covariance as a sum of products of factors whose spectra are known."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf.covariance import (
    Anchored,
    Constant,
    Cosine,
    Covariance,
    Mapped,
    Periodic,
    Product,
    Profile,
    Radial,
    Scaled,
    Selected,
    SpectralMixture,
    Sum,
)
from torchrf.covariance.opaque import Opaque
from torchrf.covariance.thin_plate import ThinPlateProfile
from torchrf.io import stored


@stored("covariance/factor", objects="shape", tensors="matrix")
class Factor(NamedTuple):
    """`shape` at the lag `matrix @ τ`, for a matrix `(*batch, k, d)` that includes a profile's lengthscales."""

    shape: Profile | Periodic | Cosine | SpectralMixture | Opaque
    matrix: Tensor


@stored("covariance/term", objects="factors", tensors="variance")
class Term(NamedTuple):
    """A variance `(*batch,)` times a product of factors; a constant if there are none."""

    variance: Tensor
    factors: list[Factor]


def pieces(covariance: Covariance) -> list[Covariance]:
    """Independent parts that add up to the covariance: the stationary ones as one, then each `Anchored`."""
    if covariance.stationary:
        return [covariance]
    if isinstance(covariance, Scaled):
        return [
            Anchored(Scaled(piece.base, covariance.variance), piece.anchors)
            if isinstance(piece, Anchored)
            else Scaled(piece, covariance.variance)
            for piece in pieces(covariance.base)
        ]
    if isinstance(covariance, Sum):
        found = [piece for part in covariance.parts for piece in pieces(part)]
        plain = [piece for piece in found if not isinstance(piece, Anchored)]
        return [*([Sum(plain)] if plain else []), *[piece for piece in found if isinstance(piece, Anchored)]]
    return [covariance]


def terms(piece: Covariance, identity: Tensor) -> list[Term]:
    """The terms of a piece, less its anchoring, in the dimension of an identity matrix."""
    base = piece.base if isinstance(piece, Anchored) else piece
    return _terms(base.in_dimension(identity.shape[0]), identity)


def _terms(covariance: Covariance, matrix: Tensor) -> list[Term]:
    one = matrix.new_ones(())
    if isinstance(covariance, Scaled):
        return [Term(t.variance * covariance.variance, t.factors) for t in _terms(covariance.base, matrix)]
    if isinstance(covariance, Sum):
        return [term for part in covariance.parts for term in _terms(part, matrix)]
    if isinstance(covariance, Product):
        found = [Term(one, [])]
        for part in covariance.parts:
            inner = _terms(part, matrix)
            found = [Term(a.variance * b.variance, a.factors + b.factors) for a in found for b in inner]
        return found
    if isinstance(covariance, Selected):
        return _terms(covariance.base, covariance.select(matrix.mT).mT)
    if isinstance(covariance, Mapped):
        return _terms(covariance.base, covariance.matrix @ matrix)
    if isinstance(covariance, Constant):
        return [Term(covariance.variance, [])]
    if isinstance(covariance, Periodic | Cosine | SpectralMixture):
        return [Term(one, [Factor(covariance, matrix)])]
    if isinstance(covariance, Radial):
        profile, dim = covariance.profile, matrix.shape[-2]
        found = [Term(one, [Factor(profile, matrix / covariance.lengthscale[..., None])])]
        if isinstance(profile, ThinPlateProfile) and not profile.exact:
            found.append(Term(one * (profile.omega0**-2 - dim * lowest_frequency(profile, dim) ** -2), []))
        return found
    if isinstance(covariance, Opaque) and covariance.stationary:
        return [Term(one, [Factor(covariance, matrix / lengthscales(covariance)[..., None])])]
    raise ValueError(f"the spectrum of its {type(covariance).__name__} part is not known")


def lengthscales(covariance: Opaque) -> Tensor:
    """Those of an unknown kernel, `(*batch, 1 or d)`; one if it has none."""
    kernel = covariance.kernel
    if not kernel.has_lengthscale:
        return covariance.unit[None]
    values = kernel.raw_lengthscale_constraint.transform(covariance.state["raw_lengthscale"]).squeeze(-2)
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
    return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)


def unit_vectors(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Independent uniform directions along the last axis."""
    normal = torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator)
    return torch.nn.functional.normalize(normal.to(like) + 1e-30, dim=-1, eps=0)


def picked(table: Tensor, index: Tensor) -> Tensor:
    """Entries of a table `(*batch, q)` at indices `(..., n)`, broadcast."""
    leading = broadcast_shapes(table.shape[:-1], index.shape[:-1])
    return table.expand(*leading, -1).gather(-1, index.expand(*leading, -1))
