"""The basis of a sum of independent fields."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.point_sets import PointSets
from torchrf.covariance.pairs import total
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis, values_on
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex


@stored("basis/sum", objects="parts", numbers="size batch_shape")
class SumBasis(Basis):
    """Independent bases added up; z holds their coefficients one after another."""

    def __init__(self, parts: list[Basis]) -> None:
        self.parts = parts
        self.size = sum(part.size for part in parts)
        self.batch_shape = broadcast_shapes(*(part.batch_shape for part in parts))

    @property
    def guards_products(self) -> bool:  # type: ignore[override]
        return all(part.guards_products for part in self.parts)

    @property
    def may_narrow(self) -> bool:  # type: ignore[override]
        return all(part.may_narrow for part in self.parts)

    def prepare(self, z: Tensor) -> list[Any]:
        return [part.prepare(piece) for part, piece in self._pieces(z)]

    def evaluate(self, prepared: list[Any], at: Functionals) -> Tensor:
        return total([part.evaluate(state, at) for part, state in zip(self.parts, prepared, strict=True)])

    def evaluate_sets(self, prepared: list[Any], at: Functionals, sets: PointSets) -> Tensor:
        pairs = zip(self.parts, prepared, strict=True)
        return total([part.evaluate_sets(state, at, sets) for part, state in pairs])

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor:
        return total([values_on(part, piece, domain) for part, piece in self._pieces(z)])

    def slopes(self, z: Tensor, domain: FiniteDomain, indices: list[MultiIndex]) -> list[Tensor]:
        each = [part.slopes(piece, domain, indices) for part, piece in self._pieces(z)]
        return [total(same) for same in zip(*each, strict=True)]

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        return total([part.covariance(left, right) for part in self.parts])

    def variance(self, at: Functionals) -> Tensor:
        return total([part.variance(at) for part in self.parts])

    def _pieces(self, z: Tensor) -> Iterable[tuple[Basis, Tensor]]:
        return zip(self.parts, z.split([part.size for part in self.parts], -1), strict=True)
