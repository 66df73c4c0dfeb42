"""The linear, constant and Brownian covariances."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.covariance.base import Covariance, check_axes
from torchrf.covariance.pairs import Derivative, Pairs, product
from torchrf.io import stored
from torchrf.operators.autodiff import unit_index
from torchrf.operators.polynomials import monomials


@stored("covariance/linear", tensors="variance")
class Linear(Covariance):
    """Σ v_i x_i y_i, for a variance of shape (*batch, 1 or d)."""

    _event_dims: ClassVar = {"variance": 1}
    stationary = False

    def __init__(self, variance: Tensor) -> None:
        self.variance = variance

    def check_dimension(self, dim: int) -> None:
        check_axes("variances", self.variance.shape[-1], dim)

    def _values(self, pairs: Pairs) -> Tensor:
        return pairs.inner(pairs.x * self.variance.unsqueeze(-2), pairs.y)

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        powers = [unit_index(axis, pairs.dim) for axis in range(pairs.dim)]
        variance = self.variance.unsqueeze(-2)
        return [
            pairs.inner(monomials(pairs.x, powers, left) * variance, monomials(pairs.y, powers, right))
            for left, right in terms
        ]


@stored("covariance/constant", tensors="variance")
class Constant(Covariance):
    """The same variance (*batch,) for all pairs."""

    _event_dims: ClassVar = {"variance": 0}

    def __init__(self, variance: Tensor) -> None:
        self.variance = variance

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        variance = self.variance[..., None, None]
        return [variance * pairs.filled(0.0 if any(left + right) else 1.0) for left, right in terms]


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
