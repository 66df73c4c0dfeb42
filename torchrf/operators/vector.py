"""Operators on fields with several outputs."""

from torchrf._core.checks import as_count
from torchrf.io import stored
from torchrf.operators.algebra import Added, Composed, Multiplier, Operator, Value, field_with
from torchrf.operators.autodiff import unit_index
from torchrf.operators.catalogue import Partial


class VectorOperator(Operator):
    """An operator whose argument is a vector: a field with several outputs, or a gradient."""

    takes_vector = True

    def implied_outputs(self, dim: int) -> int | None:
        return dim

    def _vector(self, value: Value, size: int | None = None) -> list[Operator]:
        if not isinstance(value, list):
            raise ValueError(
                f"{self!r} needs a vector, but what it is applied to has a single output; use a kernel with "
                "several outputs, or compose it with Gradient()"
            )
        if size not in (None, len(value)):
            raise ValueError(
                f"{self!r} needs one output for each axis, but there are {len(value)} outputs in {size} dimensions"
            )
        return value


@stored("operator/component", numbers="index")
class Component(VectorOperator):
    """f -> f_index: one output of several, counted from 0. Other operators follow it, as in `op @ Component(0)`.

    `path(x, op)` is `(*shape, n)`, where `path(x)` is `(*shape, n, outputs)`.

    Examples:
        >>> import torch, torchrf as rf
        >>> flow = rf.RandomField(rf.DivergenceFreeKernel(rf.RBFKernel(), 2), rf.Box([0, 0], [1, 1])).sample()
        >>> x = torch.rand(5, 2)
        >>> torch.equal(flow(x, Component(1)), flow(x)[:, 1])
        True
    """

    def __init__(self, index: int) -> None:
        self.index = as_count(index, "the index of a Component", 0)

    def implied_outputs(self, dim: int) -> int:
        return self.index + 1

    def applied(self, value: Value, dim: int) -> Value:
        parts = self._vector(value)
        if self.index >= len(parts):
            raise ValueError(
                f"{self!r} is out of range: there are {len(parts)} outputs, numbered from 0 to {len(parts) - 1}"
            )
        return parts[self.index]

    def __repr__(self) -> str:
        return f"Component({self.index})"


@stored("operator/divergence")
class Divergence(VectorOperator):
    """f -> Σ_i ∂f_i/∂x_i, for d outputs in d dimensions. `path(x, op)` is `(*shape, n)`.

    Examples:
        >>> from torchrf.operators import Gradient
        >>> (Divergence() @ Gradient()).at([[1.0, 2.0]]).apply_to(lambda x: (x**3).sum(-1)).tolist()
        [18.0]
    """

    order = lowest_order = 1

    def applied(self, value: Value, dim: int) -> Value:
        return Added(*[_slope(part, axis, dim) for axis, part in enumerate(self._vector(value, dim))])


@stored("operator/curl")
class Curl(VectorOperator):
    """f -> ∂f₂/∂x₁ − ∂f₁/∂x₂ in two dimensions. In three it is the vector ∇ × f.

    `path(x, op)` is `(*shape, n)` in two dimensions, and `(*shape, n, 3)` in three.

    Examples:
        >>> import torch, torchrf as rf
        >>> kernel = rf.DivergenceFreeKernel(rf.RBFKernel(), 2)
        >>> flow = rf.RandomField(kernel, rf.Box([0, 0], [1, 1]), derivatives=1).sample((4,))
        >>> flow(torch.rand(5, 2), Curl()).shape
        torch.Size([4, 5])
    """

    order = lowest_order = 1

    def applied(self, value: Value, dim: int) -> Value:
        if dim not in (2, 3):
            raise ValueError(f"Curl() is for 2 or 3 dimensions, but the points have dimension {dim}")
        parts = self._vector(value, dim)

        def turn(i: int, j: int) -> Operator:
            return Added(_slope(parts[j], i, dim), Composed(Multiplier(-1.0), _slope(parts[i], j, dim)))

        return turn(0, 1) if dim == 2 else [turn(1, 2), turn(2, 0), turn(0, 1)]


def _slope(part: Operator, axis: int, dim: int) -> Operator:
    return Composed(Partial(unit_index(axis, dim)), part)


def scalar_parts(op: Operator | None, dim: int, outputs: int | None) -> "Value | None":
    """What `op` gives on a field with so many outputs: a scalar operator, or a list with one for each component.

    The plain values of a scalar field give None.
    """
    if outputs is None and (op is None or not op.takes_vector):
        return op if op is None else op.components(dim) or op
    if op is not None and op.order and not op.takes_vector:
        raise ValueError(
            f"{op!r} is an operator on scalar fields, but this field has {outputs} outputs; say which is meant, "
            f"as in {op!r} @ Component(0), or use Divergence() or Curl()"
        )
    return field_with(outputs) if op is None else op.applied(field_with(outputs), dim)
