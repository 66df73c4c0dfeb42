"""The Matérn correlation of the unit sphere, as a function g of the squared chord s, and its derivatives in s.

Its Legendre series Σ (2l + 1) (κ² + l(l + 1))^(−ν − 1) Pₗ converges far too slowly to be summed. But it is a mixture
∫ t^ν exp(−κ²t) Hₜ dt of heat kernels Hₜ = Σ (2l + 1) exp(−l(l + 1)t) Pₗ, and the trapezoidal rule in ln t converges
exponentially. The Hₜ do not depend on κ, so they are sampled once, and the table for any κ is one product with the
weights. For small t, Hₜ is Minakshisundaram and Pleijel's expansion, whose first neglected term is of order t³.
"""

import math

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from torchrf._core.execution import full_precision
from torchrf.special.constants import constant
from torchrf.special.scales import log_s_at, position_of, power
from torchrf.special.tables import look_up, sample_positions, tabulate

# The series of Hₜ is summed from this time on, where this many terms reach rounding.
_SERIES_FROM, _DEGREES = 1e-4, 720
# The rule spans lengthscales from far below the rounding of a point to 1e5 radii.
_LOG_TIMES = -100.0, 24.0
# s is scaled so that the antipode, s = 4, ends the table's last cell.
_CELLS, _LARGEST = 64, math.exp(20.0)


@full_precision
def sphere_matern(s: Tensor, nu: float, rate: Tensor, order: int, slope: bool = False) -> Tensor:
    """g⁽ᵏ⁾(s) at s `(..., n1, n2)` for κ² = `rate` `(*batch,)`; with `slope`, its derivative in κ².

    As in the plane, derivatives of order k > ν are infinite at s = 0. They are capped, and 0 at s = 0 itself.
    """
    position = position_of(s * (_LARGEST / 4), _LARGEST * (1 - 1e-14))
    log_times, log_peaks = constant(position, _rule, nu)
    times = log_times.exp()
    decay = rate.to(times.dtype).unsqueeze(-1) * times
    shares = nu * log_times - decay + log_peaks
    weights = (max(nu - order, 0) * log_times - decay - shares.logsumexp(-1, keepdim=True)).exp()
    if slope:
        weights = weights * ((shares.softmax(-1) * times).sum(-1, keepdim=True) - times)
    samples = (weights @ constant(position, _heat_kernels, nu, order)).unflatten(-1, (_CELLS, -1))
    value = look_up(tabulate(samples), position).to(s.dtype)
    return value * power(s, nu - order) if order > nu else value


def _step(nu: float) -> float:
    """In ln t. The mixture's density has a width of 1/√ν there."""
    return min(0.25, 0.7 / math.sqrt(nu + 1))


def _rule(nu: float) -> Tensor:
    """ln t and ln tHₜ(0) at the nodes."""
    log_times = np.arange(*_LOG_TIMES, _step(nu))
    return torch.from_numpy(np.stack([log_times, np.log(_heat_kernels(nu, 0)[:, 0].numpy())]))


def _heat_kernels(nu: float, order: int) -> Tensor:
    """tᵏ⁺¹ Hₜ⁽ᵏ⁾(s) at the nodes and the table's samples; for k > ν, times (s/t)^(k − ν), which keeps g⁽ᵏ⁾ bounded."""
    positions = sample_positions(_CELLS).flatten()
    s = np.where(positions.numpy() < 1, 0, 4 / _LARGEST * log_s_at(positions).exp().numpy())
    times = np.exp(np.arange(*_LOG_TIMES, _step(nu)))[:, None]
    early, late = times[times[:, 0] < _SERIES_FROM], times[times[:, 0] >= _SERIES_FROM]
    found = np.concatenate([_expansion(early, s, order), late ** (order + 1) * _series(late, s, order)])
    if order > nu:
        found *= np.where(found == 0, 0, s / times) ** (order - nu)
    elif order < nu:
        # The nodes before the first show only at s = 0, as a geometric series.
        found[0] /= -math.expm1((order - nu) * _step(nu))
    return torch.from_numpy(found)


def _series(times: np.ndarray, s: np.ndarray, order: int) -> np.ndarray:
    """Hₜ⁽ᵏ⁾(s). The k-th derivative of Pₗ is (2k − 1)!! times Gegenbauer's polynomial of index k + ½."""
    x, rows = 1 - s / 2, [0 * s, 1 + 0 * s]
    for n in range(1, _DEGREES):
        rows.append(((2 * (n + order) - 1) * x * rows[-1] - (n + 2 * order - 1) * rows[-2]) / n)
    degrees = order + np.arange(_DEGREES)
    weights = (2 * degrees + 1) * np.exp(-degrees * (degrees + 1) * times)
    return math.prod(range(1, 2 * order, 2)) * (-0.5) ** order * (weights @ np.stack(rows[1:]))


def _expansion(times: np.ndarray, s: np.ndarray, order: int) -> np.ndarray:
    """tᵏ⁺¹ Hₜ⁽ᵏ⁾(s), from ln tHₜ = −θ²/4t + ½ ln(θ/sin θ) + t/3 + tθ²/180 + t²/90 at the angle θ."""
    square = Polynomial([0, 1, 1 / 12, 1 / 90, 1 / 560, 1 / 3150])
    curved = square / 12 + square**2 / 360 + square**3 / 5670
    logs = [
        times**k * (square.deriv(k)(s) * (times / 180 - 0.25 / times) + curved.deriv(k)(s))
        for k in range(order + 1)
    ]
    found = [np.exp(logs[0] + times / 3 + times**2 / 90)]
    for k in range(order):
        found.append(sum(math.comb(k, j) * logs[j + 1] * found[k - j] for j in range(k + 1)))
    return found[order]
