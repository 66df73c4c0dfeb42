"""The nugget, and taking it out of a covariance for methods that need a continuous one."""

from typing import ClassVar

from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.elementary import Constant
from torchrf.covariance.normal_form import Factor, sum_of, terms
from torchrf.covariance.pairs import Pairs
from torchrf.io import stored


@stored("covariance/nugget", tensors="unit")
class Nugget(Covariance):
    """1 where x = y exactly, else 0. `unit` carries the dtype and the batch shape."""

    _event_dims: ClassVar = {"unit": 0}
    smoothness = 0.0
    has_nugget = True

    def __init__(self, unit: Tensor) -> None:
        self.unit = unit

    def support(self, dim: int) -> Tensor:
        return self.unit.new_zeros(*self.batch_shape, dim)

    def _values(self, pairs: Pairs) -> Tensor:
        equal = pairs.left(0) == pairs.right(0)
        for axis in range(1, pairs.dim):
            equal = equal & (pairs.left(axis) == pairs.right(axis))
        return equal.to(pairs.x.dtype)


def split_nugget(covariance: Covariance, dim: int) -> tuple[Covariance, Covariance | None]:
    """The other terms, and those that are zero between distinct points, if there are any.

    A nugget that sees only some axes, or lies under an operator or anchors, stays among the others. A square matrix
    before it is taken to be invertible.
    """
    if not covariance.has_nugget:
        return covariance, None
    found = terms(covariance)
    is_white = [any(_is_white(factor, dim) for factor in term.factors) for term in found]
    if not any(is_white):
        return covariance, None
    white = sum_of([term for term, flag in zip(found, is_white, strict=True) if flag])
    others = [term for term, flag in zip(found, is_white, strict=True) if not flag]
    if others:
        return sum_of(others), white
    unit = next(base.unit for base, _, _ in found[0].factors if isinstance(base, Nugget))
    return Constant(0 * unit), white


def is_white(covariance: Covariance, dim: int) -> bool:
    """Whether it is zero between distinct points."""
    return all(any(_is_white(factor, dim) for factor in term.factors) for term in terms(covariance))


def _is_white(factor: Factor, dim: int) -> bool:
    for step in factor.maps:
        if isinstance(step, tuple):
            kept, size = len(set(step)), len(step)
        else:
            kept = size = step.shape[-2]
        if kept < dim:
            return False
        dim = size
    return isinstance(factor.base, Nugget)
