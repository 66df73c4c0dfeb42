"""The covariance of operators applied to a field."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Derivative, Pairs
from torchrf.io import stored
from torchrf.operators import Operator
from torchrf.operators.polynomials import monomials


@stored("covariance/transformed", objects="base left right", tensors="unit")
class Transformed(Covariance):
    """left_x right_y base(x, y). `unit` carries the batch shape."""

    _event_dims: ClassVar = {"unit": 0}
    entrywise = False

    def __init__(self, base: Covariance, left: Operator, right: Operator, unit: Tensor) -> None:
        self.base, self.left, self.right, self.unit = base, left, right, unit

    @property
    def _invariant(self) -> bool:
        return self.left.is_invariant and self.right.is_invariant

    @property
    def stationary(self) -> bool:
        return self.base.stationary and self._invariant and self.left is self.right

    @property
    def uneven_part(self) -> Covariance | None:
        return self if _holds_function((self.left, self.right)) else super().uneven_part

    @property
    def smoothness(self) -> float:
        return self.base.smoothness - max(self.left.order, self.right.order)

    @property
    def trusted(self) -> bool:
        return (
            self.base.trusted and self.left is self.right and (self._invariant or self.base.drift_degree < 0)
        )

    @property
    def drift_degree(self) -> int:
        return max(-1, self.base.drift_degree - min(self.left.lowest_order, self.right.lowest_order))

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        return [
            self.base._between(self.left.bind(pairs.x, i), self.right.bind(pairs.y, j), pairs.paired)
            for i, j in terms
        ]

    def _density(self, omega: Tensor) -> Tensor:
        def of_mode(points: Tensor, indices: list) -> list[Tensor]:
            mode = torch.exp(1j * matmul(omega, points.mT))
            return [mode * 1j ** sum(index) * monomials(omega, [index]) for index in indices]

        symbol = self.left.bind(omega.new_zeros(1, omega.shape[-1])).apply(of_mode).squeeze(-1)
        return self.base._density(omega) * (symbol.real**2 + symbol.imag**2)


def _holds_function(item: object) -> bool:
    """Whether operators have a coefficient that is a function of x."""
    item = tuple(vars(item).values()) if isinstance(item, Operator) else item
    return any(_holds_function(part) for part in item) if isinstance(item, tuple) else callable(item)
