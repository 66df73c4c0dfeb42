"""Covariances made from a user's function: a basis, or a smoother."""

from typing import ClassVar

from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Derivative, Pairs
from torchrf.covariance.user_function import UserFunction
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, autograd_partials


@stored("covariance/features", objects="function", tensors="unit")
class Features(Covariance):
    """Σ w_k(x) w_k(y), for a function that gives the w_k. `unit` carries the dtype and the batch shape."""

    _event_dims: ClassVar = {"unit": 0}
    stationary = False
    entrywise = False

    def __init__(self, unit: Tensor, function: UserFunction) -> None:
        self.unit, self.function = unit, function

    @property
    def uneven_part(self) -> Covariance:
        return self

    def _transposed(self, points: Tensor) -> Tensor:
        values = self.function(points)
        if values.dim() != 2 or values.shape[0] != points.shape[0]:
            raise ValueError(
                f"basis must map (n, d) to (n, m); it maps {tuple(points.shape)} to {tuple(values.shape)}"
            )
        return values.to(points.dtype).mT

    def features(self, points: Tensor, indices: list[MultiIndex]) -> dict[MultiIndex, Tensor]:
        """Each of these derivatives of the w_k at points (..., n, d): (..., n, m)."""
        distinct = list(dict.fromkeys(indices))
        partials = autograd_partials(self._transposed, points.flatten(0, -2), distinct)
        return {
            i: p.mT.reshape(*points.shape[:-1], p.shape[0]) for i, p in zip(distinct, partials, strict=True)
        }

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        lefts = self.features(pairs.x, [left for left, _ in terms])
        rights = self.features(pairs.y, [right for _, right in terms])
        return [pairs.inner(lefts[left], rights[right]) for left, right in terms]


@stored("covariance/lag_function", numbers="reach?")
class LagFunction(Features):
    """h(x − y) for a function h, tapered to zero at `reach`. It need be neither even nor positive definite."""

    stationary = True

    def __init__(self, unit: Tensor, function: UserFunction, reach: float | None) -> None:
        super().__init__(unit, function)
        self.reach = reach

    def support(self, dim: int) -> Tensor | None:
        return None if self.reach is None else self.unit.new_full((*self.batch_shape, dim), self.reach)

    def _at_lags(self, lags: Tensor) -> Tensor:
        values = self.function(lags)
        if values.shape not in (lags.shape[:1], (lags.shape[0], 1)):
            raise ValueError(
                f"smoother must map lags (n, d) to values (n,); it maps {tuple(lags.shape)} to {tuple(values.shape)}"
            )
        values = values.to(lags.dtype).reshape(-1)
        if self.reach is None:
            return values
        return values * (1 - (lags / self.reach).square()).clamp(min=0).square().prod(-1)

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        if self.function.batched:
            return self._one_by_one(pairs, lambda member, own: member._partials(own, terms))
        lags = pairs.lags()
        partials = autograd_partials(
            self._at_lags, lags.flatten(0, -2), [add_indices(*term) for term in terms]
        )
        return [
            (-1) ** sum(right) * partial.unflatten(-1, lags.shape[:-1])
            for (_, right), partial in zip(terms, partials, strict=True)
        ]
