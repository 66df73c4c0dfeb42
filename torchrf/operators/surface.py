"""Operators along a sphere."""

import functools
import operator

from torch import Tensor

from torchrf.io import stored
from torchrf.operators.algebra import Added, Composed, Operator, Value
from torchrf.operators.autodiff import MultiIndex
from torchrf.operators.bound import Stencil
from torchrf.operators.catalogue import Directional, Partial


@stored("operator/surface", objects="op", numbers="order is_vector lowest_order takes_vector")
class Surface(Operator):
    """An operator along the sphere about the origin that passes through each point.

    Each derivative ∂ᵢ in it becomes its tangent part Dᵢ = ∂ᵢ − nᵢ n·∇, for the normal n = x/|x|. So `Gradient` gives
    a tangent vector in space, and `Laplacian` the Laplace-Beltrami operator Σ DᵢDᵢ. Fields on a sphere, and
    posteriors under a `SphereMaternKernel`, do this by themselves. A posterior under a kernel of space needs it said.

    Args:
        op: Any operator. The result has its shape: `(*shape, n)`, or `(*shape, n, 3)` for a vector. If it holds a
            `Component`, `Divergence` or `Curl`, derivatives that are composed on its right become tangent too.

    Examples:
        >>> from torchrf.operators import Laplacian
        >>> Surface(Laplacian()).at([[0.0, 0.0, 1.0]]).apply_to(lambda x: x[:, 2]).tolist()
        [-2.0]
    """

    is_invariant = False

    def __init__(self, op: Operator) -> None:
        if not isinstance(op, Operator):
            raise TypeError(f"op must be an operator such as Gradient(), got {op!r}")
        self.op: Operator = op.op if isinstance(op, Surface) else op
        self.order, self.is_vector, self.lowest_order = op.order, op.is_vector, min(op.lowest_order, 1)
        self.takes_vector = op.takes_vector

    def implied_outputs(self, dim: int) -> int | None:
        return self.op.implied_outputs(dim)

    def applied(self, value: Value, dim: int) -> Value:
        if not self.takes_vector:
            return super().applied(value, dim)
        result = self.op.applied(value, dim)
        return [Surface(part) for part in result] if isinstance(result, list) else Surface(result)

    def _component(self, axis: int, dim: int) -> Operator:
        return Surface(self.op._component(axis, dim))

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        return _tangent(self.op, x)._stencils(x, outer)

    def __repr__(self) -> str:
        return f"Surface({self.op!r})"


def along_sphere(op: Operator | None) -> Operator | None:
    """`Surface(op)` where it takes a derivative. Anything else passes, to be judged where it is used."""
    return Surface(op) if isinstance(op, Operator) and op.order else op


def is_tangent(op: Operator | None) -> bool:
    """Whether all its derivatives are those of a `Surface`."""
    if isinstance(op, Added | Composed):
        return all(map(is_tangent, op.parts if isinstance(op, Added) else (op.left, op.right)))
    return op is None or not op.order or isinstance(op, Surface)


def _tangent(op: Operator, x: Tensor) -> Operator:
    if is_tangent(op):
        return op
    if isinstance(op, Added):
        return Added(*[_tangent(part, x) for part in op.parts])
    if isinstance(op, Composed):
        return Composed(_tangent(op.left, x), _tangent(op.right, x))
    if isinstance(op, Partial):
        op._require_dimension(x.shape[-1])
        axes = [axis for axis, order in enumerate(op.index) for _ in range(order)]
        return functools.reduce(operator.matmul, [_along_axis(axis) for axis in axes])
    return _tangent(op._in_partials(x), x)


def _along_axis(axis: int) -> Operator:
    def direction(x: Tensor) -> Tensor:
        shadow = x * (x[:, axis] / x.square().sum(1))[:, None]
        return x.new_ones(x.shape[1]).diag()[axis] - shadow

    return Directional(direction)
