"""The Matérn profile."""

import math
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special.matern import matern, matern_log_slope


@stored("profile/matern", mixed="nu")
class MaternProfile(Profile):
    """2^(1 − ν) / Γ(ν) z^ν K_ν(z) at z = √(2νs), for a number ν or a tensor (*batch,)."""

    _event_dims: ClassVar = {"nu": 0}

    def __init__(self, nu: float | Tensor) -> None:
        self.nu = nu

    @property
    def smoothness(self) -> float:
        if not isinstance(self.nu, Tensor):
            return self.nu
        return float(self.nu.detach().min()) if readable(self.nu) else math.inf

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        return matern(s, self.nu, orders)

    def sensitivity(self, s: Tensor, order: int, value: Tensor) -> Tensor:
        assert isinstance(self.nu, Tensor)
        return value * matern_log_slope(s, self.nu, order)

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        half, dtype = dim / 2, frequency_squared.dtype
        if isinstance(self.nu, Tensor):
            nu = self.nu.to(precise_dtype(self.nu.device)).unsqueeze(-1)
            peak = ((nu + half).lgamma() - nu.lgamma() - half * (2 * math.pi * nu).log()).exp().to(dtype)
            nu = nu.to(dtype)
            return peak * (-(nu + half) * (frequency_squared / (2 * nu)).log1p()).exp()
        log_peak = math.lgamma(self.nu + half) - math.lgamma(self.nu) - half * math.log(2 * math.pi * self.nu)
        return (log_peak - (self.nu + half) * (frequency_squared / (2 * self.nu)).log1p()).exp()
