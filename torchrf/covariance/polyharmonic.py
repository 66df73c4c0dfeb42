"""The polyharmonic profiles, which are conditionally positive definite."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special.scales import LOG2_E, off_the_pole, power


@stored("profile/polyharmonic", numbers="exponent")
class PolyharmonicProfile(Profile):
    """±r^β, or ±r^β ln r for even β."""

    def __init__(self, exponent: float) -> None:
        self.exponent = exponent

    @property
    def smoothness(self) -> float:
        return self.exponent / 2

    @property
    def drift_degree(self) -> int:  # type: ignore[override]
        return math.floor(self.exponent / 2)

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        half, sign = self.exponent / 2, (-1.0) ** (self.drift_degree + 1)
        results = []
        for order in orders:
            # g⁽ᵏ⁾ = s^(β/2 − k) (plain + logarithmic · ln s)
            plain, logarithmic = (sign, 0.0) if half % 1 else (0.0, sign / 2)
            for k in range(order):
                plain, logarithmic = plain * (half - k) + logarithmic, logarithmic * (half - k)
            factor: Tensor | float = plain
            if logarithmic:
                # On a CPU log2 is a third faster than log.
                factor = torch.add(
                    s.new_full((), plain), off_the_pole(s, 0).log2(), alpha=logarithmic / LOG2_E
                )
            results.append((s if half - order == 1 else power(s, half - order)) * factor)
        return results

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        half = self.exponent / 2
        log_size = half * math.log(4) + math.lgamma(half + dim / 2) - dim / 2 * math.log(math.pi)
        log_size += -math.lgamma(-half) if half % 1 else math.lgamma(half + 1) - math.log(2)
        return math.exp(log_size) * frequency_squared ** (-half - dim / 2)
