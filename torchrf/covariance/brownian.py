"""The covariance of Brownian motion and the Brownian sheet."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Pairs, product
from torchrf.io import stored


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
