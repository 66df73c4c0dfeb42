"""The Fourier transform of a radial function."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.special.constants import constant

# In the variable x = |ω| r, the integrand is tapered to zero over this range, slowly enough against its
# oscillation that the integral does not change.
_TAPER_CENTRE = 120.0
_TAPER_WIDTH = 14.0
_SMALLEST_FREQUENCY = 1e-7


def sphere_area(dim: int) -> float:
    """The measure of the unit sphere in `dim` dimensions."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def _rule(dim: int) -> Tensor:
    """Nodes x, and weights that hold the taper, x^(d − 1) and the mean of a plane wave over directions."""
    edges = np.concatenate(
        [[0], np.geomspace(1e-12, 8, 135), np.arange(10, _TAPER_CENTRE + 7 * _TAPER_WIDTH, 2)]
    )
    nodes, weights = special.roots_sh_legendre(12)
    x, w = (
        (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel(),
        np.outer(np.diff(edges), weights).ravel(),
    )
    taper = special.erfc((x - _TAPER_CENTRE) / _TAPER_WIDTH) / 2
    return torch.from_numpy(np.stack([x, w * taper * special.hyp0f1(dim / 2, -(x**2) / 4) * x ** (dim - 1)]))


def hankel_transform(profile: Callable[[Tensor], Tensor], frequency_squared: Tensor, dim: int) -> Tensor:
    """S = (2π)^(−d) ∫ g(|τ|²) exp(−iω·τ) dτ at |ω|² (..., n), for a profile g of width about 1."""
    x, weights = constant(frequency_squared, _rule, dim)
    squared = frequency_squared.clamp(min=_SMALLEST_FREQUENCY**2)
    parts = [
        (profile(x**2 / squared[..., rows, None]) * weights).sum(-1)
        for rows in chunks(squared.shape[-1], len(x), x.device)
    ]
    return torch.cat(parts, -1) * squared ** (-dim / 2) * (sphere_area(dim) / (2 * math.pi) ** dim)
