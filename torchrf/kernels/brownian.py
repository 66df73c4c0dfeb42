"""Brownian motion and the Brownian sheet."""

from typing import Any

from torchrf.covariance import Brownian, Covariance
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer


@stored("kernel/brownian")
class BrownianKernel(FreezableKernel):
    """K = Π min(x_i, y_i), for coordinates that are not negative.

    Args:
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> import torch
        >>> BrownianKernel()(torch.tensor([1.0, 3.0])).to_dense().tolist()
        [[1.0, 1.0], [1.0, 3.0]]
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Brownian(freezer.ones(self))
