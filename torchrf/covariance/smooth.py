"""The profiles of the RBF and rational quadratic kernels."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special import log_bessel_k
from torchrf.special.scales import LOG2_E


@stored("profile/gaussian")
class GaussianProfile(Profile):
    """exp(−s/2)."""

    analytic = True

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        value = (s * (-LOG2_E / 2)).exp2()
        return [value * (-0.5) ** order if order else value for order in orders]

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        return (-frequency_squared / 2).exp() / (2 * math.pi) ** (dim / 2)


@stored("profile/rational_quadratic", tensors="alpha")
class RationalProfile(Profile):
    """(1 + s/2α)^(−α), for α of shape (*batch,)."""

    analytic = True
    _event_dims: ClassVar = {"alpha": 0}

    def __init__(self, alpha: Tensor) -> None:
        self.alpha = alpha

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        alpha = self.alpha.to(s.dtype)[..., None, None]
        log_base = (s * (0.5 / alpha)).log1p()
        results = []
        for order in orders:
            value = (log_base * (-LOG2_E * (alpha + order))).exp2()
            factor = math.prod([-(alpha + j) / (2 * alpha) for j in range(order)])
            results.append(value * factor if order else value)
        return results

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        precise = precise_dtype(frequency_squared.device)
        alpha = self.alpha.to(precise).unsqueeze(-1)
        order, zero = alpha - dim / 2, frequency_squared == 0
        z = (2 * alpha * torch.where(zero, 1.0, frequency_squared).to(precise)).sqrt()
        at_zero = torch.where(order > 0, torch.where(order > 0, order, 1.0).lgamma(), math.inf)
        shape = torch.where(zero, at_zero, math.log(2) + order * (z / 2).log() + log_bessel_k(order, z))
        log_density = shape - alpha.lgamma() + dim / 2 * (alpha / (2 * math.pi)).log()
        return log_density.exp().to(frequency_squared.dtype)
