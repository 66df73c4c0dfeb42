"""Brownian motion and the Brownian sheet."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrf._tensors import readable
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.covariance import Covariance
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.pairs import Pairs, product


@stored("covariance/brownian", tensors="unit")
class Brownian(Covariance):
    """Π min(x_i, y_i). `unit` carries the dtype and the batch shape."""

    _event_dims: ClassVar = {"unit": 0}
    stationary = False
    smoothness = 0.5

    def __init__(self, unit: Tensor) -> None:
        self.unit = unit

    def _values(self, pairs: Pairs) -> Tensor:
        if readable(pairs.x) and bool((pairs.x < 0).any() | (pairs.y < 0).any()):
            raise ValueError(
                "BrownianKernel is not positive definite at negative coordinates; shift the points"
            )
        return product([torch.minimum(pairs.left(axis), pairs.right(axis)) for axis in range(pairs.dim)])


@stored("kernel/brownian")
class BrownianKernel(FreezableKernel):
    """K = Π min(x_i, y_i), for coordinates that are not negative.

    Args:
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> BrownianKernel()(torch.tensor([1.0, 3.0])).to_dense().tolist()
        [[1.0, 1.0], [1.0, 3.0]]
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Brownian(freezer.ones(self))
