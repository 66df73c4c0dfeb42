"""The nugget of geostatistics."""

from typing import Any

from torchrf.covariance import Covariance
from torchrf.covariance.nugget import Nugget
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer


@stored("kernel/nugget")
class NuggetKernel(FreezableKernel):
    """K = 1 if x = y, else 0: an independent value at every point. Give it a variance with `scaled`.

    It is part of the field, where an observation's `noise` is not. So paths have it, two readings at one point share
    it, kriging returns the data at their own points, and the variance elsewhere includes it. It has no derivatives,
    and a field with one needs a Grid or a point set.

    Args:
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> import torch
        >>> NuggetKernel()(torch.tensor([1.0, 2.0, 1.0])).to_dense().tolist()
        [[1.0, 0.0, 1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 1.0]]
    """

    is_stationary = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Nugget(freezer.ones(self))
