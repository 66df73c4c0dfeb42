"""Single precision makes a tile quicker. The planner takes it where it measures rounding to be harmless."""

import torch
from torch import Tensor

from torchrf._core.trees import map_tensors
from torchrf.covariance import Covariance
from torchrf.operators import Functionals


class Precision:
    """Evaluates kernels in float64 or, given a `centre` near the points, in float32."""

    def __init__(self, centre: Tensor | None = None) -> None:
        self.centre, self.dtype = centre, torch.float64 if centre is None else torch.float32
        self._rounded: dict[int, Covariance] = {}

    def kernel(self, covariance: Covariance, a: Functionals, b: Functionals) -> Tensor:
        can_move = covariance.stationary and covariance.trusted and not covariance.has_nugget
        if self.centre is None or not (can_move and a.is_values and b.is_values):
            return covariance(a, b).to(self.dtype)
        if id(covariance) not in self._rounded:
            self._rounded[id(covariance)] = map_tensors(covariance, _single)
        return self._rounded[id(covariance)](*((side.points - self.centre).float() for side in (a, b)))


def _single(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.is_floating_point() else tensor


DOUBLE = Precision()
