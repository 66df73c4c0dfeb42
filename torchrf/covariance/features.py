"""The covariance of a finite expansion."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchrf._core.checks import as_real
from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Pairs, Term
from torchrf.covariance.snapshots import swapped
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import autograd_partials


@stored("covariance/features", objects="basis", tensors="unit state")
class Features(Covariance):
    """Σ w_k(x) w_k(y). `state` holds the tensors of a basis that is a Module; `unit` the dtype and batch."""

    _event_dims: ClassVar = {"unit": 0}
    stationary = False
    _entrywise = False

    def __init__(self, unit: Tensor, basis: Callable[[Tensor], Any], state: dict[str, Tensor]) -> None:
        self.unit, self.basis, self.state = unit, basis, state

    @property
    def uneven_part(self) -> Covariance:
        return self

    def _call(self, points: Tensor) -> Any:
        if isinstance(self.basis, nn.Module) and self.state:
            with swapped(self.basis, self.state, points.dtype):
                return self.basis(points)
        try:
            return self.basis(points)
        except RuntimeError as error:
            if "dtype" not in str(error) and "scalar type" not in str(error):
                raise
            # The function multiplies the points by a matrix of its own, in the other precision.
            return self.basis(points.float() if points.dtype == torch.float64 else points.double())

    def _transposed(self, points: Tensor) -> Tensor:
        values = as_real(self._call(points), "basis(x)")
        if values.dim() != 2 or values.shape[0] != points.shape[0]:
            raise ValueError(
                f"basis must map (n, d) to (n, m); it maps {tuple(points.shape)} to {tuple(values.shape)}"
            )
        return values.to(points.dtype).mT

    def _features(self, points: Tensor, indices: list[MultiIndex]) -> dict[MultiIndex, Tensor]:
        distinct = list(dict.fromkeys(indices))
        partials = autograd_partials(self._transposed, points.flatten(0, -2), distinct)
        return {
            i: p.mT.reshape(*points.shape[:-1], p.shape[0]) for i, p in zip(distinct, partials, strict=True)
        }

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
        lefts = self._features(pairs.x, [left for left, _ in terms])
        rights = self._features(pairs.y, [right for _, right in terms])
        return [pairs.inner(lefts[left], rights[right]) for left, right in terms]
