"""A polyharmonic kernel as a stationary part, which an FFT can draw, plus a very smooth remainder.

Its spectrum is a series of Matérn spectra with positive terms:
|ω|^(−2s) = Σₖ Γ(s + k)/(Γ(s) k!) κ^(2k) (κ² + |ω|²)^(−s − k). The first few carry all the roughness.
"""

import math

import torch

from torchrf.covariance import Covariance, MaternProfile, PolyharmonicProfile, Radial, Scaled, Sum
from torchrf.covariance.normal_form import factors, with_bases

_TERMS = 3


def stationary_part(covariance: Covariance, extent: torch.Tensor) -> Covariance | None:
    """The covariance with each power law cut to its first terms, for a domain with these sides.

    None if it is not a sum of power laws and stationary kernels, scaled or mapped.
    """
    bases = []
    for base, maps, _ in factors(covariance):
        if isinstance(base, Radial) and isinstance(base.profile, PolyharmonicProfile):
            sides = extent
            for step in maps:
                sides = (
                    sides[..., list(step)]
                    if isinstance(step, tuple)
                    else (step.abs() * sides.unsqueeze(-2)).sum(-1)
                )
            base = _first_terms(base, base.profile.exponent / 2, sides)
        elif base.drift_degree >= 0 or not base.stationary:
            return None
        bases.append(base)
    return with_bases(covariance, bases)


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
