"""GPyTorch's linear and constant kernels."""

from typing import ClassVar

from torch import Tensor

from torchrf.covariance.base import Covariance, check_axes
from torchrf.covariance.pairs import Pairs, Term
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

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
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

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
        variance = self.variance[..., None, None]
        return [variance * pairs.filled(0.0 if any(left + right) else 1.0) for left, right in terms]
