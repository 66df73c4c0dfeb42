"""The profiles of the radial kernels: Gaussian, rational quadratic, Matérn, compactly supported, polyharmonic."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special import log_bessel_k
from torchrf.special.matern import matern, matern_log_slope
from torchrf.special.scales import LOG2_E, off_the_pole, power
from torchrf.special.wendland import truncated_polynomial, wendland, wendland_density


@stored("profile/gaussian")
class GaussianProfile(Profile):
    """exp(−s/2)."""

    analytic = True
    gaussian_mixture = True

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        value = (s * (-LOG2_E / 2)).exp2()
        return [value * (-0.5) ** order if order else value for order in orders]

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        return (-frequency_squared / 2).exp() / (2 * math.pi) ** (dim / 2)


@stored("profile/rational_quadratic", tensors="alpha")
class RationalProfile(Profile):
    """(1 + s/2α)^(−α), for α of shape (*batch,)."""

    analytic = True
    gaussian_mixture = True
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


@stored("profile/matern", mixed="nu")
class MaternProfile(Profile):
    """2^(1 − ν) / Γ(ν) z^ν K_ν(z) at z = √(2νs), for a number ν or a tensor (*batch,)."""

    gaussian_mixture = True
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


@stored("profile/wendland", numbers="kappa mu")
class WendlandProfile(Profile):
    """The generalised Wendland function of support radius 1."""

    compact = True

    def __init__(self, kappa: float, mu: float) -> None:
        self.kappa, self.mu = kappa, mu

    @property
    def smoothness(self) -> float:
        return self.kappa + 0.5

    @property
    def edge_order(self) -> float:
        return self.kappa + self.mu

    def check_dimension(self, dim: int) -> None:
        least = (dim + 1) / 2 + self.kappa
        if self.mu < least - 1e-12:
            raise ValueError(
                f"WendlandKernel with kappa={self.kappa:g} and mu={self.mu:g} is not positive definite in "
                f"dimension {dim}; raise mu to at least (d + 1)/2 + kappa = {least:g}"
            )

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        return wendland(s, self.kappa, self.mu, orders)

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        frequency = frequency_squared.clamp(min=torch.finfo(frequency_squared.dtype).tiny).sqrt()
        return wendland_density(frequency, self.kappa, self.mu, dim)


@stored("profile/spherical")
class SphericalProfile(Profile):
    """(1 − r)₊² (1 + r/2)."""

    compact = True
    smoothness = 0.5
    edge_order = 2.0

    def check_dimension(self, dim: int) -> None:
        if dim > 3:
            raise ValueError(
                f"SphericalKernel is not positive definite in dimension {dim}, only up to 3; use WendlandKernel"
            )

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        return truncated_polynomial(s, 2.0, [1.0, 0.5], 0.5, orders)

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        square, cube = [WendlandProfile(0.0, mu).density(frequency_squared, dim) for mu in (2.0, 3.0)]
        return (1.5 * square - 0.5 * cube).clamp(min=0.0)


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
