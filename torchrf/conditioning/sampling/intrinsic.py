"""A polyharmonic kernel as a stationary part, which an FFT can draw, plus a very smooth remainder.

Its spectrum is a series of Matérn spectra with positive terms:
|ω|^(−2s) = Σₖ Γ(s + k)/(Γ(s) k!) κ^(2k) (κ² + |ω|²)^(−s − k). The first few carry all the roughness.
"""

import copy
import math

import torch

from torchrf.covariance import (
    Covariance,
    Mapped,
    MaternProfile,
    PolyharmonicProfile,
    Radial,
    Scaled,
    Selected,
    Sum,
)

_TERMS = 3


def stationary_part(covariance: Covariance, extent: torch.Tensor) -> Covariance | None:
    """The covariance with each power law cut to its first terms, for a domain with these sides.

    None if it is not a sum of power laws and stationary kernels, scaled or mapped.
    """
    if covariance.drift_degree < 0:
        return covariance if covariance.stationary else None
    if isinstance(covariance, Radial) and isinstance(covariance.profile, PolyharmonicProfile):
        return _first_terms(covariance, covariance.profile.exponent / 2, extent)
    if isinstance(covariance, Sum):
        parts = [stationary_part(part, extent) for part in covariance.parts]
        return None if None in parts else Sum([part for part in parts if part is not None])
    if not isinstance(covariance, Scaled | Mapped | Selected):
        return None
    if isinstance(covariance, Mapped):
        extent = (covariance.matrix.abs() * extent.unsqueeze(-2)).sum(-1)
    elif isinstance(covariance, Selected):
        extent = covariance.select(extent)
    base = stationary_part(covariance.base, extent)
    if base is None:
        return None
    changed = copy.copy(covariance)
    changed.base = base
    return changed


def _first_terms(covariance: Radial, nu: float, extent: torch.Tensor) -> Covariance:
    reach = (extent / covariance.lengthscale).norm(dim=-1) / 3
    size = 4**nu * (1 / abs(math.gamma(-nu)) if nu % 1 else math.gamma(nu + 1) / 2) * reach ** (2 * nu)
    lengths = covariance.lengthscale * reach[..., None]
    return Sum(
        [
            Scaled(
                Radial(MaternProfile(nu + k), math.sqrt(2 * (nu + k)) * lengths),
                math.gamma(nu + k) / math.factorial(k) * size,
            )
            for k in range(_TERMS)
        ]
    )


def remainder(covariance: Covariance, part: Covariance, anchors: torch.Tensor) -> Covariance:
    """What `part` leaves of the covariance, made positive definite."""
    return Sum([covariance, Scaled(part, anchors.new_full((), -1.0))]).anchored(anchors)
