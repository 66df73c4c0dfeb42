"""Bakhvalov's regularised thin-plate kernel."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_positive, as_real
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance import Covariance
from torchrf.covariance.thin_plate import ThinPlate, ThinPlateProfile
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer
from torchrf.special.cosine_integral import EULER


@stored("kernel/thin_plate", numbers="omega0 exact")
class ThinPlateKernel(FreezableKernel):
    """K = r² (ln r − b) + c: the spectrum |ω|^(−d − 2), cut off below ω0 (Bakhvalov's (64)).

    It is positive definite on points that span well under 1/ω0, and refuses those that span too much.
    It warns where the dtype's rounding of c swamps the rest.

    Args:
        omega0: the lowest angular frequency.
        exact: let b and c vary with r (Bakhvalov's (61)). In one dimension any span is then allowed.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> kernel = ThinPlateKernel(omega0=1e-3)
        >>> round(kernel.b, 5), kernel.c
        (7.33054, 1000000.0)
    """

    is_stationary = True

    def __init__(self, omega0: float = 1e-3, exact: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.omega0, self.exact = as_positive(omega0, "omega0"), bool(exact)
        self._mark_placement()

    @property
    def b(self) -> float:
        """1 − γ − ln ω0."""
        return 1 - EULER - math.log(self.omega0)

    @property
    def c(self) -> float:
        """1/ω0², the variance."""
        return (1 / self.omega0) ** 2

    def coefficients(self, distance: Any) -> tuple[Tensor, Tensor]:
        """b(r) and c(r) of the exact kernel (Bakhvalov's (62) and (63)), each shaped like `distance`."""
        distance = as_real(distance, "distance")
        x = self.omega0 * distance.to(precise_dtype(distance.device)).abs()
        return ThinPlateProfile(self.omega0, True).b(x), self.c * x.cos()

    def _freeze(self, freezer: Freezer) -> Covariance:
        return ThinPlate(ThinPlateProfile(self.omega0, self.exact), freezer.ones(self, 1))

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        wide = [x.to(precise_dtype(x.device)) for x in (x1, x2)]
        values = super().forward(wide[0], wide[1], diag, last_dim_is_batch, **params)
        dtype = torch.promote_types(x1.dtype, x2.dtype)
        if not diag and readable(values) and values.numel():
            profile = ThinPlateProfile(self.omega0, self.exact)
            profile.check_rounding(values.detach(), dtype)
            if not last_dim_is_batch and torch.equal(x1, x2):
                profile.check_definite(wide[0].detach(), values.detach())
        return values.to(dtype)
