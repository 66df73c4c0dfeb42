"""Polynomial and rational approximations of λ^(-1/2) on an interval."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchrf.errors import ToleranceError
from torchrf.io import stored
from torchrf.linalg.matvec import Matvec, dot, ratio


@stored("linalg/polynomial", numbers="coefficients lower upper error")
class Polynomial(NamedTuple):
    """Σ c_j T_j on [lower, upper], in plain numbers so that a compiler sees constants."""

    coefficients: tuple[float, ...]
    lower: float
    upper: float
    error: float

    def apply(
        self, matvec: Matvec, vectors: Tensor, callback: Callable[[float], object] | None = None
    ) -> tuple[Tensor, Tensor]:
        """p(A) v, and each column's ‖T_j(A) v‖ / ‖v‖ at the last j: above 1 if the spectrum sticks out."""
        middle, radius = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        previous = current = vectors
        total = self.coefficients[0] * vectors
        for degree, coefficient in enumerate(self.coefficients[1:]):
            mapped = torch.add(matvec(current), current, alpha=-middle)
            following = torch.add(-previous, mapped, alpha=2 / radius) if degree else mapped / radius
            previous, current = current, following
            total = torch.add(total, current, alpha=coefficient)
            if callback:
                callback(abs(coefficient / self.coefficients[0]))
        start = dot(vectors, vectors).detach()
        return total, ratio(dot(current, current).detach(), start, start > 0).sqrt()


def inverse_root_polynomial(lower: float, upper: float, tol: float, max_degree: int) -> Polynomial:
    """The shortest Chebyshev series p with |√λ p(λ) − 1| ≤ tol on [lower, upper]."""
    spread = math.sqrt(upper / lower)
    enough = math.ceil((spread + 1) / 2 * math.log(4 * spread / min(tol, 0.1)))
    nodes = min(enough, 4 * max_degree) + 8
    angles = (np.arange(nodes) + 0.5) * (math.pi / nodes)
    coefficients = scipy.fft.dct((lower + (upper - lower) * np.cos(angles / 2) ** 2) ** -0.5) / nodes
    coefficients[0] /= 2
    tails = np.abs(coefficients)[::-1].cumsum()[::-1] * math.sqrt(upper)
    count = max(1, int((tails[:-1] > tol).sum()))
    if count - 1 > max_degree:
        raise ToleranceError(
            f"a Chebyshev polynomial of degree {max_degree} leaves an error of "
            f"{float(tails[max_degree + 1]):.2g}, short of {tol:.2g}, at a condition number of "
            f"{upper / lower:.2g}; use method='lanczos', more neighbors, or raise tol or max_iterations"
        )
    return Polynomial(tuple(coefficients[:count].tolist()), lower, upper, float(tails[count]))


def root_quotient_polynomial(degree: int) -> Polynomial:
    """q such that λ q(λ) is the Chebyshev least-squares fit of √λ on [0, 1], of that degree and 0 at 0."""
    series = [(-1) ** (j + 1) * 4 / (math.pi * (4 * j**2 - 1)) for j in range(degree + 1)]
    # The plain series is 2 / (π (2 degree + 1)) at zero; a Dirichlet kernel takes that away.
    excess = 4 / (math.pi * (2 * degree + 1) ** 2)
    series = [value - (-1) ** j * excess for j, value in enumerate(series)]
    # Long division by λ = (1 + x) / 2, from λ T_j = (T_(j-1) + 2 T_j + T_(j+1)) / 4.
    quotient = [0.0] * (degree + 2)
    for j in range(degree, 0, -1):
        quotient[j - 1] = 4 * series[j] - 2 * quotient[j] - quotient[j + 1]
    return Polynomial((quotient[0] / 2, *quotient[1:degree]), 0.0, 1.0, math.nan)


def inverse_root_fractions(lower: float, upper: float, tol: float) -> tuple[list[float], list[float]]:
    """Shifts s and weights c with |√λ Σ c_j / (λ + s_j) − 1| ≤ tol on [lower, upper].

    This is the midpoint rule for λ^(-1/2) = (2/π) ∫ dt / (λ + t²) after the substitution t = √lower sc(u),
    with Jacobi's elliptic functions found by the arithmetic-geometric mean.
    """
    count = max(1, math.ceil(math.log(16 * upper / lower) * math.log(5 / tol) / (2 * math.pi**2)))
    mean, geometric, moduli = 1.0, math.sqrt(lower / upper), []
    while mean - geometric > 1e-15 * mean:
        moduli.append((mean - geometric) / (mean + geometric))
        mean, geometric = (mean + geometric) / 2, math.sqrt(mean * geometric)
    shifts, weights = [], []
    for node in range(count):
        angle = 2 ** len(moduli) * math.pi / 2 * (node + 0.5) / count
        for modulus in reversed(moduli):
            angle = (angle + math.asin(modulus * math.sin(angle))) / 2
        sn, cn = math.sin(angle), math.cos(angle)
        shifts.append(lower * (sn / cn) ** 2)
        weights.append(math.sqrt(lower * (cn**2 + lower / upper * sn**2)) / (cn**2 * mean * count))
    return shifts, weights
