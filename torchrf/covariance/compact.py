"""Compactly supported profiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special.wendland import truncated_polynomial, wendland, wendland_density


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
