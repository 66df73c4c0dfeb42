"""The generalised Wendland function g(s) of the squared distance, its derivatives in s, and its spectrum.

g(s) is proportional to (1 − s)^(c − 1) ₂F₁(a, b; c; 1 − s), where a = μ/2, b = a + 1/2 and c = κ + μ + 1.
Each derivative lowers c by one.
"""

import math
from collections.abc import Sequence

import torch
from scipy import special
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.special.constants import constant
from torchrf.special.scales import (
    LOG2_E,
    cells_up_to,
    largest_power,
    log_s_at,
    off_the_pole,
    position_of,
    power,
)
from torchrf.special.tables import PIECES, differentiated, look_up, polynomial, sample_positions, tabulate

_LARGEST_CLOSED_FORM = 12
_ASYMPTOTIC_TERMS = 24


def wendland(s: Tensor, kappa: float, mu: float, orders: Sequence[int]) -> list[Tensor]:
    """g⁽ᵏ⁾(s) for each k in `orders`. Those that are infinite at s = 0 are capped, and 0 there."""
    if kappa % 1 == 0 and kappa <= _LARGEST_CLOSED_FORM:
        return truncated_polynomial(s, mu + kappa, _original(int(kappa), mu), kappa + 0.5, orders)
    position = position_of(s, 1.0)
    if list(orders) == [0] and kappa + mu >= 2 and not differentiated(s):
        # The plain matrix, in place. Past the support the power of the gap underflows to zero.
        log_gap = (1 - s.to(position.dtype)).clamp_(min=torch.finfo(position.dtype).tiny).log2_()
        exponent = look_up(constant(position, _table, kappa, mu, 0), position)
        return [exponent.add_(log_gap, alpha=kappa + mu).exp2_().to(s.dtype)]
    gap = (1 - s.to(position.dtype)).clamp(min=0.0)
    log_gap, inside = gap.clamp(min=2.0**-54).log2(), gap.sign()
    results = []
    for order in orders:
        if order > kappa + 1.5:
            results.append(_by_recurrence(s, kappa, mu, order))
            continue
        exponent = look_up(constant(position, _table, kappa, mu, order), position)
        exponent = torch.add(exponent, log_gap, alpha=kappa + mu - order)
        value = (exponent.clamp(max=largest_power(s.dtype)) if order else exponent).exp2() * inside
        results.append((-value if order % 2 else value).to(s.dtype))
    return results


def _original(kappa: int, mu: float) -> list[float]:
    """P in (1 − r)^(μ + κ) P(r), by κ integrations f -> ∫_r^1 u f(u) du of Askey's (1 − r)^μ."""
    terms = [1.0]
    for step in range(kappa):
        shifted, terms = [0.0, *terms], [0.0] * (len(terms) + 2)
        for j in range(len(shifted) - 1, -1, -1):
            terms[j] = (shifted[j] + (j + 1) * terms[j + 1]) / (mu + step + 1 + j)
        terms = [term / terms[0] for term in terms[:-1]]
    return terms


def truncated_polynomial(
    s: Tensor, edge: float, terms: list[float], smoothness: float, orders: Sequence[int]
) -> list[Tensor]:
    """Derivatives in s of (1 − r)₊^edge Σ terms[j] rʲ, of which those below `smoothness` are finite at 0."""
    r = s.clamp(torch.finfo(s.dtype).tiny, 1.0).sqrt()
    gap = 1 - r
    results, pole = {}, 0
    for order in range(max(orders) + 1):
        if order in orders:
            value = power(gap, edge - order) * polynomial(r, terms)
            results[order] = value * power(s, -pole / 2) if pole else value
        # d/ds = (1/2r) d/dr, on (1 − r)^(edge − order) r^(−pole) P(r).
        terms = [
            ((j - pole) * same - (edge - order + j - 1 - pole) * lower) / 2
            for j, (same, lower) in enumerate(zip([*terms, 0.0], [0.0, *terms], strict=True))
        ]
        vanishing = 0 if pole else 2 if order + 1 < smoothness else 1
        terms, pole = terms[vanishing:], pole + 2 - vanishing
    return [results[order] for order in orders]


def _by_recurrence(s: Tensor, kappa: float, mu: float, order: int) -> Tensor:
    """From the two orders below, by the hypergeometric equation. It is stable where g⁽ᵏ⁾ has a pole."""
    safe = off_the_pole(s, kappa + 0.5 - order)
    gap, first = (1 - safe).clamp(min=0.0), math.floor(kappa + 1.5) - 1
    lower, upper = wendland(safe, kappa, mu, (first, first + 1))
    inverse = power(gap, -1.0) / safe
    for k in range(first, order - 1):
        a, b, c = mu / 2, mu / 2 + 0.5, kappa + mu + 1 - k
        slope = 2 - c - (a + b - 2 * c + 3) * gap
        lower, upper = upper, (slope * upper + (a - c + 1) * (b - c + 1) * lower) * inverse
    return upper * s.sign()


def _table(kappa: float, mu: float, order: int) -> Tensor:
    """log2 of |g⁽ᵏ⁾| / (1 − s)^(κ + μ − k), by the trapezoid rule on Euler's integral."""
    a, b, c = mu / 2, mu / 2 + 0.5, kappa + mu + 1 - order

    def log_at_zero(c: float) -> float:
        return math.lgamma(c - a - b) - math.lgamma(c - a) - math.lgamma(c - b)

    step, log_norm = min(0.4, 0.9 / math.sqrt(c + b)), log_at_zero(c + order)
    log_s = log_s_at(sample_positions(cells_up_to(1.0)))
    rows = [torch.full_like(log_s[0], log_at_zero(c) - log_norm if c > a + b else -2000.0)]
    for cell in log_s[1:]:
        # The integrand falls like exp(−(c − a − b) x) up to x = −ln s, and like exp(−(c − a) x) beyond.
        end = (
            min(-float(cell[0]) + 40 / (c - a), 40 / (c - a - b) if c > a + b else math.inf) + math.log(c) + 3
        )
        start = -40 / a - math.log(c) - 3
        x = start + step * torch.arange(math.ceil((end - start) / step), dtype=cell.dtype, device=cell.device)
        zero = x.new_zeros(())
        exponent = a * x + (b - c) * torch.logaddexp(x, zero) - b * torch.logaddexp(x + cell[:, None], zero)
        rows.append(
            exponent.logsumexp(-1) + (math.log(step) - math.lgamma(a) - math.lgamma(c - a) - log_norm)
        )
    return tabulate(torch.stack(rows) * LOG2_E)


def wendland_density(frequency: Tensor, kappa: float, mu: float, dim: int) -> Tensor:
    """The spectral density at |ω|: S(0) ₁F₂(λ; λ + μ/2, λ + μ/2 + 1/2; −ω²/4), with λ = κ + (d + 1)/2."""
    lam, lgamma = kappa + (dim + 1) / 2, math.lgamma
    moment = lgamma(2 * lam) - lgamma(2 * lam + mu) - lgamma(2 * kappa + 1) + lgamma(2 * kappa + 1 + mu)
    log_peak = moment + lgamma(kappa + 1) - lgamma(lam + 0.5) - dim / 2 * math.log(4 * math.pi)
    cells = math.ceil(20 + min((lam + mu) ** 2 / 8, 2000))
    omega = frequency.to(precise_dtype(frequency.device))
    near = omega.clamp(max=2 * cells - 1e-3)
    inner = look_up(constant(omega, _density_table, lam, mu, cells), near * (PIECES / 2))
    outer = _asymptotic(omega.clamp(min=cells), lam, lam + mu / 2, lam + mu / 2 + 0.5)
    shape = torch.where(omega < 2 * cells - 1, inner * _envelope(near, lam, mu), outer)
    return (math.exp(log_peak) * shape).to(frequency.dtype)


def _envelope(omega: Tensor, lam: float, mu: float) -> Tensor:
    return (1 + (omega / (2 * lam + mu)) ** 2) ** -lam


def _density_table(lam: float, mu: float, cells: int) -> Tensor:
    """The ₁F₂ as the mean of ₀F₁(; λ + 1/2; −ω²t²/4) over t ~ Beta(2λ, μ)."""
    omega = 2 * sample_positions(cells)
    nodes, weights = special.roots_sh_jacobi(40 + min(cells, 200), 2 * lam + mu - 1, 2 * lam)
    values = special.hyp0f1(lam + 0.5, -((omega.numpy()[..., None] * nodes) ** 2) / 4) @ (
        weights / weights.sum()
    )
    return tabulate(torch.from_numpy(values) / _envelope(omega, lam, mu))


def _asymptotic(omega: Tensor, a: float, b: float, c: float) -> Tensor:
    """₁F₂(a; b, c; −ω²/4) for large ω: a power law from r = 0, and a wave from the edge of the support."""
    smooth, wave = [1.0], [1.0, (3 * a + b + c - 2) * (a - b - c) / 2 + 2 * b * c - 3 / 8]
    for k in range(_ASYMPTOTIC_TERMS // 2):
        smooth.append(-4 * smooth[-1] * (a + k) * (a - b + 1 + k) * (a - c + 1 + k) / (k + 1))
    for k in range(2, _ASYMPTOTIC_TERMS):
        first = (
            3 * k**2 + (2 * b + 2 * c - 6 * a - 4) * k + 3 * a**2 - (b - c) ** 2 - 2 * a * (b + c - 2) + 0.25
        )
        second = (k - a + b - c - 0.5) * (k - a - b + c - 0.5) * (k - a + b + c - 2.5)
        wave.append((first * wave[-1] - second * wave[-2]) / (2 * k))
    lgamma, rate = math.lgamma, a - b - c + 0.5
    log_half, inverse, phase = (omega / 2).log(), omega**-2, omega + math.pi * rate / 2
    ripple = (
        phase.cos() * polynomial(-inverse, wave[::2]) + phase.sin() * polynomial(-inverse, wave[1::2]) / omega
    )
    common = lgamma(b) + lgamma(c)
    law = (common - lgamma(b - a) - lgamma(c - a) - 2 * a * log_half).exp() * polynomial(inverse, smooth)
    return law + (common - lgamma(a) - math.log(math.pi) / 2 + rate * log_half).exp() * ripple
