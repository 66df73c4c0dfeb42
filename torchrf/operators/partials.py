"""The partial derivatives up to an order."""

import itertools

from torch import Tensor

from torchrf.operators.algebra import functionals
from torchrf.operators.autodiff import MultiIndex
from torchrf.operators.bound import Functionals
from torchrf.operators.catalogue import Partial


def multi_indices(dim: int, order: int) -> list[MultiIndex]:
    """All multi-indices up to an order, the zero one first."""
    axes = (itertools.combinations_with_replacement(range(dim), k) for k in range(order + 1))
    return [tuple(chosen.count(axis) for axis in range(dim)) for chosen in itertools.chain(*axes)]


def partial_at(points: Tensor, index: MultiIndex) -> Functionals:
    """One partial derivative at each point."""
    return functionals(points, Partial(index) if any(index) else None)
