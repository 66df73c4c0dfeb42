"""The Matérn correlation g(s) of the squared distance s, and its derivatives in s.

g(s) = E exp(−s / 2v) for v ~ Gamma(ν, rate ν), so the k-th derivative is (−1)ᵏ times a positive integral.
Those of order k ≥ ν are infinite at s = 0. They are capped, and 0 at s = 0 itself, where the chain rule
multiplies them by a power of x − y that vanishes faster.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchrf._core.execution import eager
from torchrf.special.bessel import log_bessel_integral
from torchrf.special.constants import constant
from torchrf.special.scales import LOG2_E, cells_up_to, largest_power, log_s_at, position_of, power
from torchrf.special.tables import differentiated, look_up, polynomial, sample_positions, tabulate

_LARGEST_CLOSED_FORM = 12.5
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)

# Tables hold log2 |g⁽ᵏ⁾|, up to where it has underflowed.
_LARGEST_S = math.exp(19.99)
_CELLS = cells_up_to(_LARGEST_S)

_tables_by_nu = WeakTensorKeyDictionary()


def matern(s: Tensor, nu: float | Tensor, orders: Sequence[int]) -> list[Tensor]:
    """g⁽ᵏ⁾(s) for each k in `orders`. s is (..., n1, n2), and a tensor ν has the batch shape."""
    if not isinstance(nu, Tensor) and nu % 1 == 0.5 and nu <= _LARGEST_CLOSED_FORM:
        return _closed_form(s, nu, orders)
    position = position_of(s, _LARGEST_S)
    results = []
    for order in orders:
        if isinstance(nu, Tensor):
            table = _learned_table(nu, order, position.dtype, slope=False)
        else:
            table = constant(position, _fixed_table, nu, order)
        exponent = look_up(table, position)
        value = (exponent.clamp(max=largest_power(s.dtype)) if order else exponent).exp2_().to(s.dtype)
        results.append(-value if order % 2 else value)
    return results


def matern_log_slope(s: Tensor, nu: Tensor, order: int) -> Tensor:
    """∂ ln|g⁽ᵏ⁾(s)| / ∂ν."""
    position = position_of(s, _LARGEST_S)
    return look_up(_learned_table(nu, order, position.dtype, slope=True), position).to(s.dtype)


def _reverse_bessel(degree: int) -> list[float]:
    factorial = math.factorial
    return [
        factorial(2 * degree - j) / (factorial(degree - j) * factorial(j) * 2 ** (degree - j))
        for j in range(degree + 1)
    ]


def _closed_form(s: Tensor, nu: float, orders: Sequence[int]) -> list[Tensor]:
    """At half-integers: exp(−z) times a polynomial in z = √(2νs), over a power of z for orders past ν."""
    rate, info = math.sqrt(2 * nu), torch.finfo(s.dtype)
    # Past this distance exp(−z) is 0, and the polynomial must stay finite.
    far = 1.25 * math.log(info.max) / rate
    r = s.clamp(info.tiny, far**2)
    reuse = not differentiated(s)
    # These two together take half the time of sqrt.
    r = r.rsqrt_().reciprocal_() if reuse else r.sqrt()
    decay = (r * (-rate * LOG2_E)).exp2_()
    results = []
    for order in orders:
        scale = (-nu) ** order / _reverse_bessel(int(nu))[0]
        if order > nu:
            scale *= rate ** (2 * (nu - order))
        terms = [scale * c * rate**j for j, c in enumerate(_reverse_bessel(int(abs(nu - order))))]
        if len(terms) == 1:
            value = decay if terms[0] == 1 else decay * terms[0]
        else:
            value = polynomial(r, terms).mul_(decay) if reuse else polynomial(r, terms) * decay
        results.append(value * power(s, nu - order) if order > nu else value)
    return results


def _log_normaliser(nu: Tensor) -> Tensor:
    """ν ln ν − ν − ln Γ(ν), by Stirling's series where those terms would cancel."""
    large = nu.clamp(min=7.0)
    series = (large / (2 * math.pi)).log() / 2 - polynomial(large**-2, _STIRLING) / large
    return torch.where(nu < 7.0, nu * nu.log() - nu - nu.lgamma(), series)


def _log_samples(nu: Tensor, order: int) -> Tensor:
    """ln |g⁽ᵏ⁾| at the table's samples, for ν that broadcasts against (cells, samples)."""
    positions = constant(nu, sample_positions, _CELLS)
    log_s = log_s_at(positions)
    inside = log_bessel_integral(nu - order, nu, log_s - math.log(2)) + _log_normaliser(nu)
    finite = torch.where(nu > order, nu, order + 1.0)
    at_zero = sum([-(-j / finite).log1p() for j in range(1, order + 1)], 0 * nu)
    return torch.where(positions < 1, torch.where(nu > order, at_zero, -2000.0), inside) - order * math.log(2)


def _value_table(nu: Tensor, order: int) -> Tensor:
    return tabulate(_log_samples(nu[..., None, None], order) * LOG2_E)


def _fixed_table(nu: float, order: int) -> Tensor:
    return _value_table(torch.tensor(nu, dtype=torch.float64, device="cpu"), order)


def _slope_table(nu: Tensor, order: int) -> Tensor:
    spread = nu[..., None, None] + torch.zeros_like(constant(nu, sample_positions, _CELLS))
    if not eager():
        return tabulate(torch.func.grad(lambda each: _log_samples(each, order).sum())(spread))
    keep_graph = spread.requires_grad
    with torch.enable_grad():
        total = _log_samples(spread.requires_grad_(), order).sum()
        return tabulate(torch.autograd.grad(total, spread, create_graph=keep_graph)[0])


def _learned_table(nu: Tensor, order: int, dtype: torch.dtype, *, slope: bool) -> Tensor:
    """A table for a tensor ν, kept as long as that tensor lives, so that all chunks of a matrix share it."""
    build = _slope_table if slope else _value_table
    if differentiated(nu):
        return build(nu.to(dtype), order)
    tables = _tables_by_nu.setdefault(nu, {})
    key = (order, slope, torch.is_inference_mode_enabled())
    if key not in tables:
        tables[key] = build(nu.detach().to(dtype), order)
    return tables[key]
