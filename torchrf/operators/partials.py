"""The partial derivatives up to an order."""

from torch import Tensor

from torchrf.operators.autodiff import MultiIndex
from torchrf.operators.bound import Functionals, Stencil


def multi_indices(dim: int, order: int) -> list[MultiIndex]:
    """All multi-indices up to an order, the zero one first."""
    indices: list[MultiIndex] = []
    # The axes that are differentiated, in rising order. A compiler cannot follow `itertools` here.
    choices: list[list[int]] = [[]]
    for total in range(order + 1):
        if total:
            choices = [[*axes, axis] for axes in choices for axis in range(axes[-1] if axes else 0, dim)]
        indices += [tuple([axes.count(axis) for axis in range(dim)]) for axes in choices]
    return indices


def partial_at(points: Tensor, index: MultiIndex, output: int | Tensor | None = None) -> Functionals:
    """One partial derivative at each point, of a scalar field or of one output."""
    return Functionals(points, [Stencil(None, {index: 1.0}, output)])
