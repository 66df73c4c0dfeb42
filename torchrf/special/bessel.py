"""The modified Bessel function K of any real order, by the trapezoid rule on its integral."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real
from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.special.cosine_integral import EULER

# The integrand is followed until it has fallen by exp(-_DEPTH). That spans at most 56 units, and a step of
# 1/4 leaves an error of about exp(-4π²).
_DEPTH = 40.0
_NODES = 224
# Below this ln(bc), and this order, the integrand is too wide, and two terms of the series are exact.
_SERIES_BELOW = -46.0
_SERIES_ORDER = 0.9


def log_bessel_integral(a: Tensor, b: Tensor, log_c: Tensor) -> Tensor:
    """ln ∫ exp(a x − b (eˣ − 1) − c e⁻ˣ) dx over the line, which is ln(2 eᵇ (c/b)^(a/2) K_a(2√(bc))).

    The arguments broadcast. In this form nothing large cancels when a and b are large together.
    """
    a = a + (a == 0) * 1e-30
    order = a.abs()
    log_product = b.log() + log_c
    # At the integrand's peak, b eˣ and c e⁻ˣ are `large` and `small` in one order or the other.
    root = torch.hypot(order, 2 * (log_product.clamp(min=-1200) / 2).exp())
    large = (root + order) / 2
    log_small = log_product - large.log()
    small = log_small.exp()
    peak = torch.where(
        a > 0, a * (large / b).log() - (large - b) - small, a * (log_small - b.log()) - (small - b) - large
    )
    by_series = (log_product < _SERIES_BELOW) & (order < _SERIES_ORDER)
    series = _log_series(order.clamp(max=_SERIES_ORDER), log_product.clamp(max=_SERIES_BELOW))
    width = _log_width(torch.where(by_series, 1.0, large), small)
    return peak + torch.where(by_series, series - order * large.log() + root, width)


def _log_width(large: Tensor, small: Tensor) -> Tensor:
    """ln ∫ exp(−large (eʸ − 1 − y) − small (e⁻ʸ − 1 + y)) dy."""

    def reach(steep: Tensor, gentle: Tensor) -> Tensor:
        by_steep = 2 * torch.asinh((_DEPTH / 2 / steep).sqrt())
        return torch.minimum(by_steep, _DEPTH / gentle + (2 * _DEPTH / gentle).sqrt())

    left, right = reach(small.detach(), large.detach()), reach(large.detach(), small.detach())
    step = (left + right) / _NODES
    y = torch.arange(_NODES, dtype=step.dtype, device=step.device) * step.unsqueeze(-1) - left.unsqueeze(-1)
    exponent = large.unsqueeze(-1) * (y - y.expm1()) - small.unsqueeze(-1) * ((-y).expm1() + y)
    return (exponent.exp().sum(-1) * step).log()


def _log_series(a: Tensor, log_t: Tensor) -> Tensor:
    """ln(Γ(a) + Γ(−a) tᵃ), without the cancellation at small a."""
    wide = a.clamp(min=0.01)
    near_zero = 2 * EULER + a**2 * (0.8013712687730629 + a**2 * 0.414771102057348)
    slope = log_t + torch.where(a < 0.01, near_zero, ((1 - wide).lgamma() - (1 + wide).lgamma()) / wide)
    x = a * slope
    far = x.clamp(max=-1e-4)
    relative = torch.where(x > -1e-4, 1 + x / 2 + x**2 / 6 + x**3 / 24, far.expm1() / far)
    return (1 + a).lgamma() + (-slope * relative).log()


def log_bessel_k(nu: Any, z: Any) -> Tensor:
    """ln K_ν(z), for any real ν and z > 0.

    The result has the broadcast shape of `nu` and `z`, and the dtype of `z`. Gradients reach both.

    Examples:
        >>> round(log_bessel_k(0.5, 1000.0).item(), 6)
        -1003.228086
    """
    z = as_real(z, "z")
    precise = precise_dtype(z.device)
    nu, wide = torch.broadcast_tensors(as_real(nu, "nu").to(z.device, precise), z.to(precise))
    order, half = nu.reshape(-1), wide.reshape(-1) / 2
    parts = [
        log_bessel_integral(order[rows], half[rows], half[rows].log())
        for rows in chunks(half.shape[0], _NODES, z.device)
    ]
    result = torch.cat(parts).reshape(wide.shape) - wide / 2 - math.log(2)
    return torch.where(wide == 0, math.inf, torch.where(wide == math.inf, -math.inf, result)).to(z.dtype)


def bessel_k(nu: Any, z: Any) -> Tensor:
    """K_ν(z) = ∫₀^∞ exp(−z cosh t) cosh(νt) dt.

    The result has the broadcast shape of `nu` and `z`, and the dtype of `z`. Gradients reach both.

    Examples:
        >>> round(bessel_k(1.0, 2.0).item(), 10)
        0.1398658818
    """
    return log_bessel_k(nu, z).exp()
