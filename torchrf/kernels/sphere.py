"""The Matérn kernel of the sphere."""

from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_positive
from torchrf.covariance import Covariance
from torchrf.covariance.zonal import SphereMatern, require_sphere_points
from torchrf.io import stored
from torchrf.kernels.base import LengthscaleKernel
from torchrf.kernels.freezing import Freezer


@stored("kernel/sphere_matern", numbers="nu radius?")
class SphereMaternKernel(LengthscaleKernel):
    """K ∝ Σₗ (2l + 1) (2ν R²/ℓ² + l(l + 1))^(−ν − 1) Pₗ(cos θ) with unit variance, at the angle θ between points.

    It is the covariance of (2ν/ℓ² − Δ)^((ν + 1)/2) f = white noise on the sphere of radius R (Lindgren, Rue and
    Lindström, 2011), and tends to `MaternKernel` as ℓ/R falls. The whole series is given, to about 1e-11 in float64.
    Points are `(n, 3)`, on the surface.

    Args:
        nu: the smoothness. The field has derivatives of every order below ν.
        lengthscale: ℓ, in the units of the points.
        radius: R. By default it is read from the points, to six digits.
        **kwargs: `batch_shape`, `active_dims`, `lengthscale_prior`, `lengthscale_constraint`.

    Examples:
        >>> from torchrf.domains import from_lonlat
        >>> x = from_lonlat([0.0, 10.0], [50.0, 50.0], radius=6371)
        >>> round(SphereMaternKernel(nu=1.5, lengthscale=1000)(x).to_dense()[0, 1].item(), 3)
        0.651
    """

    def __init__(
        self, nu: float = 2.5, lengthscale: Any = 1.0, *, radius: float | None = None, **kwargs: Any
    ) -> None:
        super().__init__(lengthscale, **kwargs)
        if self.raw_lengthscale.shape[-1] != 1:
            raise ValueError("SphereMaternKernel is isotropic, so it takes one lengthscale, not one per axis")
        self.nu, self.radius = (
            as_positive(nu, "nu"),
            None if radius is None else as_positive(radius, "radius"),
        )

    @property
    def is_stationary(self) -> bool:
        """False: it is defined on the surface only."""
        return False

    def _frozen_for(self, x1: Tensor, x2: Tensor) -> Covariance:
        covariance = super()._frozen_for(x1, x2)
        # Other dimensions are refused by the caller, or `active_dims` have yet to pick their axes.
        if x1.dim() > 1 and x1.shape[-1] == x2.shape[-1] == 3:
            require_sphere_points(covariance, lambda: torch.cat([x.reshape(-1, 3) for x in (x1, x2)]))
        return covariance

    def _freeze(self, freezer: Freezer) -> Covariance:
        return SphereMatern(self.nu, freezer.row(self, "lengthscale"), self.radius)
