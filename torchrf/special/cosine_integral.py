"""The entire part of the cosine integral."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.special.tables import polynomial

EULER = 0.5772156649015329

_SWITCH = 6.0
_SERIES = [0.0] + [(-1) ** (k + 1) / (2 * k * math.factorial(2 * k)) for k in range(1, 22)]
_LAGUERRE = [
    (float(t), float(w)) for t, w in zip(*np.polynomial.laguerre.laggauss(40), strict=True) if w > 1e-19
]


def cin(x: Tensor) -> Tensor:
    """Cin(x) = ∫₀ˣ (1 − cos t)/t dt = γ + ln x − Ci(x), for x ≥ 0."""
    series = polynomial(x.clamp(max=_SWITCH) ** 2, _SERIES)
    if readable(x) and not bool((x > _SWITCH).any()):
        return series
    far = x.clamp(min=_SWITCH)
    sine, cosine, square = far * far.sin(), far.cos(), far * far
    ci = sum([weight * (sine - t * cosine) / (square + t * t) for t, weight in _LAGUERRE])
    return torch.where(x > _SWITCH, EULER + far.log() - ci, series)
