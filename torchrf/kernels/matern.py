"""The Matérn kernel of any smoothness."""

import math
from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchrf._core.checks import as_count, as_positive
from torchrf._core.devices import to_precise
from torchrf.covariance import Covariance, MaternProfile
from torchrf.io import stored
from torchrf.kernels.base import LengthscaleKernel
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.parameters import natural_value, positive_tensor


@stored("kernel/matern", numbers="learn_nu [_nu]")
class MaternKernel(LengthscaleKernel):
    """K = 2^(1 − ν) / Γ(ν) z^ν K_ν(z) at z = √(2ν) r/ℓ, for any ν > 0, as in GPyTorch and scikit-learn.

    Args:
        nu: the smoothness. The field has derivatives of every order below ν.
        lengthscale: ℓ; a list means one per axis.
        learn_nu: whether ν is a parameter, `raw_nu`, of the kernel's batch shape.
        nu_prior: a prior on a learnt ν.
        nu_constraint: a constraint on a learnt ν; by default it is positive.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`, `lengthscale_prior`, `lengthscale_constraint`.

    Examples:
        >>> import torch
        >>> kernel = MaternKernel(nu=1.3, lengthscale=[0.5, 2.0])
        >>> round(kernel(torch.tensor([[0.0, 0.0], [0.3, 1.6]])).to_dense()[0, 1].item(), 4)
        0.4702
    """

    def __init__(
        self,
        nu: Any = 2.5,
        lengthscale: Any = 1.0,
        learn_nu: bool = False,
        *,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(lengthscale, **kwargs)
        self.learn_nu = bool(learn_nu)
        if self.learn_nu:
            self._add_positive("nu", nu, nu_prior, nu_constraint)
        elif nu_prior is not None or nu_constraint is not None:
            raise ValueError("nu_prior and nu_constraint need learn_nu=True")
        else:
            self.nu = positive_tensor(nu, "nu")

    @property
    def nu(self) -> Any:
        """ν: a float, or a tensor of the batch shape if it is learnt."""
        return natural_value(self, "raw_nu") if self.learn_nu else self._nu

    @nu.setter
    def nu(self, value: float | Tensor) -> None:
        if self.learn_nu:
            self._set_parameter("nu", value)
            return
        tensor = positive_tensor(self._value_alone("nu", value), "nu")
        if tensor.numel() != 1:
            raise ValueError(f"nu must be one number unless learn_nu=True; got shape {tuple(tensor.shape)}")
        self._nu = float(tensor)

    @classmethod
    def sobolev(cls, m: float, d: int, scale: Any = 1.0, **kwargs: Any) -> "MaternKernel":
        """The kernel of the Sobolev space of order m in d dimensions: ν = m − d/2, z = r/scale, variance 1.

        Examples:
            >>> MaternKernel.sobolev(2.5, 2).nu
            1.5
        """
        nu = as_positive(m, "m") - as_count(d, "d") / 2
        if nu <= 0:
            raise ValueError(f"m must exceed d/2 = {d / 2:g}, so that nu = m − d/2 is positive; got {m}")
        return cls(nu, to_precise(positive_tensor(scale, "scale")) * math.sqrt(2 * nu), **kwargs)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return freezer.radial(self, MaternProfile(freezer.read(self, "nu") if self.learn_nu else self._nu))
