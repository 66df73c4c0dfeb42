"""The radial basis function kernel, also called Gaussian or squared exponential."""

from typing import Any

from torchrf.covariance import Covariance, GaussianProfile
from torchrf.io import stored
from torchrf.kernels.base import LengthscaleKernel
from torchrf.kernels.freezing import Freezer


@stored("kernel/rbf")
class RBFKernel(LengthscaleKernel):
    """K = exp(−r²/2ℓ²), as in GPyTorch and scikit-learn. The field has derivatives of every order.

    Args:
        lengthscale: ℓ; a list means one per axis.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`, `lengthscale_prior`, `lengthscale_constraint`.

    Examples:
        >>> import torch
        >>> kernel = RBFKernel(lengthscale=[0.5, 2.0])
        >>> round(kernel(torch.tensor([[0.0, 0.0], [0.3, 1.6]])).to_dense()[0, 1].item(), 4)
        0.6065
    """

    def __init__(self, lengthscale: Any = 1.0, **kwargs: Any) -> None:
        super().__init__(lengthscale, **kwargs)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return freezer.radial(self, GaussianProfile())
