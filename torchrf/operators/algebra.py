"""The base of all operators, and their sums, products and compositions."""

import math
import numbers
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchrf._core.checks import as_points, as_real, require_finite
from torchrf._core.devices import call_user, move, move_like
from torchrf.io import stored
from torchrf.operators.autodiff import MultiIndex, autograd_partials, leibniz
from torchrf.operators.bound import Functionals, Stencil, Weight

# A field, or an operator's result on it: one scalar operator, or a list with one for each component of a vector.
Value: TypeAlias = "Operator | list[Operator]"


class Operator:
    """A linear operator on functions of x.

    Operators combine with `+`, `-` and `@` (composition, the right one first). `c * op` and `op * c` both
    multiply the result by a number, a tensor with one entry per point, or a function `(n, d) -> (n,)`.
    Under `@`, functions obey the product rule.

    For paths of shape `shape` and points `(n, d)`, `path(x, op)` is `(*shape, n)`, with one more axis if `op` gives
    a vector. On a Grid, the Grid's shape stands in place of n.

    Attributes:
        order: the highest order of derivative that is taken.
        lowest_order: the fewest derivatives that any of its terms takes.
        is_vector: whether it gives d numbers at each point.
        is_invariant: whether it commutes with shifts.
        takes_vector: whether it holds a `Component`, a `Divergence` or a `Curl`.

    Examples:
        >>> from torchrf.operators import Identity, Partial
        >>> op = Partial((1,)) @ ((lambda x: x[:, 0]) * Identity())  # f -> (x f)'
        >>> op.at([2.0]).apply_to(lambda x: x[:, 0] ** 2).tolist()
        [12.0]
    """

    order: int = 0
    is_vector: bool = False
    is_invariant: bool = True
    lowest_order: int = 0
    takes_vector: bool = False
    # Makes `array * op` come here, instead of NumPy multiplying entry by entry.
    __array_ufunc__ = None

    def at(self, points: Any) -> Functionals:
        """The operator at each of the points `(n, d)`: n functionals, whose `apply_to(function)` is `(..., n)`."""
        return self.bind(as_points(points, "points", validate=False))

    def components(self, dim: int) -> "list[Operator] | None":
        """The scalar operators that make up a vector-valued one in `dim` dimensions; else None."""
        if self.takes_vector:
            result = self.applied(field_with(self.implied_outputs(dim)), dim)
            return result if isinstance(result, list) else None
        return [self._component(axis, dim) for axis in range(dim)] if self.is_vector else None

    def implied_outputs(self, dim: int) -> int | None:
        """The fewest outputs of a field that it can act on; None if a scalar field will do."""
        return None

    def applied(self, value: Value, dim: int) -> Value:
        """The operator after `value`, in scalar operators. One for scalar fields acts on each component."""
        parts = self.components(dim)
        if parts is None:
            return (
                [Composed(self, part) for part in value] if isinstance(value, list) else Composed(self, value)
            )
        if isinstance(value, list):
            raise ValueError(
                f"{self!r} of a vector of {len(value)} components would be a matrix; take one component first, "
                f"as in {self!r} @ Component(0)"
            )
        return [Composed(part, value) for part in parts]

    def _component(self, axis: int, dim: int) -> "Operator":
        return self

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        """The stencils of ∂^outer ∘ self at x (..., n, q, d). Tensor weights broadcast to (..., n, q, p)."""
        return self._in_partials(x)._stencils(x, outer)

    def _in_partials(self, x: Tensor) -> "Operator":
        """The same operator at x, written with sums, products and `Partial`s."""
        raise ValueError(
            f"{self!r} is not known in terms of derivatives; write it with Partial or Directional"
        )

    def same_as(self, other: "Operator") -> bool:
        """Whether the two were built alike, from equal numbers and the very same tensors and functions."""

        def same(a: Any, b: Any) -> bool:
            if isinstance(a, Operator):
                return type(a) is type(b) and same(tuple(vars(a).values()), tuple(vars(b).values()))
            if isinstance(a, tuple):
                return isinstance(b, tuple) and len(a) == len(b) and all(map(same, a, b))
            return a is b or (isinstance(a, int | float | str) and type(a) is type(b) and a == b)

        return same(self, other)

    def bind(self, points: Tensor, outer: MultiIndex | None = None) -> Functionals:
        """∂^outer ∘ self at a tensor of points (..., n, d), which is not checked."""
        dim = points.shape[-1]
        op = self.applied(field_with(self.implied_outputs(dim)), dim) if self.takes_vector else self
        if isinstance(op, list) or op.is_vector:
            raise ValueError(
                f"op must give one number per point here, but {self!r} gives a vector; "
                "use one Partial or Directional for each component"
            )
        stencils = op._stencils(points.unsqueeze(-2), outer or (0,) * dim)
        for stencil in stencils:
            stencil.weights = {
                index: weight.squeeze(-2) if isinstance(weight, Tensor) else weight
                for index, weight in stencil.weights.items()
            }
        return Functionals(points, stencils)

    def __add__(self, other: "Operator") -> "Operator":
        if isinstance(other, int) and other == 0:
            return self
        return Added(self, _require_operator(other, "added to"))

    __radd__ = __add__

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -_require_operator(other, "subtracted from")

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __mul__(self, coefficient: Any) -> "Operator":
        if isinstance(coefficient, Operator):
            raise TypeError("operators compose with @; * takes a number, a tensor or a function of x")
        return Composed(Multiplier(as_coefficient(coefficient, "coefficient")), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Tensor) -> "Operator":
        return self * (1 / divisor)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Composed(self, _require_operator(other, "composed with"))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@stored("operator/output", numbers="index?")
class Output(Operator):
    """Where every resolved operator starts: one output of a field, or None for the only one."""

    def __init__(self, index: int | None) -> None:
        self.index = index

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        return [Stencil(None, {outer: 1.0}, self.index)]

    def __repr__(self) -> str:
        return "Identity()" if self.index is None else f"Component({self.index})"


def field_with(outputs: int | None) -> Value:
    """A field with so many outputs, or a scalar one, as `Operator.applied` takes it."""
    return Output(None) if outputs is None else [Output(index) for index in range(outputs)]


def _require_operator(value: Any, verb: str) -> Operator:
    if not isinstance(value, Operator):
        raise TypeError(f"only an operator can be {verb} an operator, not {value!r}; write c * Identity()")
    return value


def functionals(points: Any, op: Operator | None = None) -> Functionals:
    """`op` at the points, or the values there. Functionals pass through."""
    if isinstance(points, Functionals):
        if op is not None:
            raise ValueError("op cannot be applied to functionals; compose the operators with @")
        return points
    if op is None:
        return Functionals(as_points(points, "points", validate=False))
    if not isinstance(op, Operator):
        raise TypeError(f"op must be an operator such as Laplacian(), got {op!r}")
    return op.at(points)


def as_coefficient(value: Any, name: str) -> Any:
    """A float, a finite tensor or a function."""
    if callable(value):
        return value
    if isinstance(value, numbers.Real):
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite, got {value}")
        return float(value)
    tensor = as_real(value, name)
    require_finite(tensor, name)
    return tensor


def is_uniform(coefficient: Any, rank: int) -> bool:
    """Whether a coefficient, whose value at one point has `rank` axes, is the same at all points."""
    if isinstance(coefficient, Tensor):
        return coefficient.dim() <= rank or coefficient.shape[0] == 1
    return not callable(coefficient)


def merge(stencils: list[Stencil]) -> list[Stencil]:
    """Add up the stencils that have the same offsets and the same output."""
    merged: list[Stencil] = []
    for stencil in stencils:
        same = [
            other for other in merged if other.offsets is stencil.offsets and other.output == stencil.output
        ]
        if not same:
            merged.append(Stencil(stencil.offsets, dict(stencil.weights), stencil.output))
            continue
        weights = same[0].weights
        for index, weight in stencil.weights.items():
            weights[index] = weights[index] + weight if index in weights else weight
    return merged


@stored("operator/multiplier", numbers="is_invariant", text="name", mixed="coefficient")
class Multiplier(Operator):
    """f -> c f, for a number, a tensor with one entry per point, or a function c."""

    def __init__(self, coefficient: Any, name: str = "coefficient") -> None:
        self.coefficient, self.name = coefficient, name
        self.is_invariant = is_uniform(coefficient, 0)

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        value = self.coefficient
        if callable(value):
            terms = leibniz(outer)
            slopes = autograd_partials(self._call, x.flatten(0, -2), [term[0] for term in terms])
            weights: dict[MultiIndex, Weight] = {
                rest: count * slope.reshape(*x.shape[:-1], 1)
                for (_, rest, count), slope in zip(terms, slopes, strict=True)
            }
            return [Stencil(None, weights)]
        if isinstance(value, Tensor):
            if value.numel() != 1:
                self._check_per_point(value, x.shape[-3])
                if any(outer):
                    raise ValueError(
                        f"{self.name} is given per point, so it cannot be differentiated; give a function of x"
                    )
            value = move(value, x.device).reshape(value.numel(), 1, 1)
        return [Stencil(None, {outer: value})]

    def _call(self, points: Tensor) -> Tensor:
        values = move_like(as_real(call_user(self.coefficient, points), self.name), points)
        if values.dim() == 0:
            return values.expand(points.shape[0])
        self._check_per_point(values, points.shape[0])
        return values.reshape(points.shape[0])

    def _check_per_point(self, values: Tensor, count: int) -> None:
        if values.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"{self.name} must give one value, or one for each of the {count} points; "
                f"got shape {tuple(values.shape)}"
            )

    def __repr__(self) -> str:
        return f"{self.coefficient!r} * Identity()"


@stored("operator/sum", objects="parts", numbers="order is_vector is_invariant lowest_order takes_vector")
class Added(Operator):
    """The sum of several operators."""

    def __init__(self, *parts: Operator) -> None:
        self.takes_vector = any(part.takes_vector for part in parts)
        if not self.takes_vector and any(part.is_vector != parts[0].is_vector for part in parts):
            raise ValueError("a vector-valued operator such as Gradient() cannot be added to a scalar one")
        self.parts = parts
        self.order = max([part.order for part in parts])
        self.is_vector = parts[0].is_vector
        self.is_invariant = all(part.is_invariant for part in parts)
        self.lowest_order = min([part.lowest_order for part in parts])

    def _component(self, axis: int, dim: int) -> Operator:
        return Added(*[part._component(axis, dim) for part in self.parts])

    def implied_outputs(self, dim: int) -> int | None:
        return max([part.implied_outputs(dim) or 0 for part in self.parts]) or None

    def applied(self, value: Value, dim: int) -> Value:
        results = [part.applied(value, dim) for part in self.parts]
        vectors = [result for result in results if isinstance(result, list)]
        if not vectors:
            return Added(*[result for result in results if not isinstance(result, list)])
        if len(vectors) < len(results) or any(len(vector) != len(vectors[0]) for vector in vectors):
            sizes = [
                f"{len(result)} components" if isinstance(result, list) else "a number" for result in results
            ]
            raise ValueError(
                f"the terms of {self!r} cannot be added: they give {' and '.join(sizes)} at each point; "
                "take a Component of each vector"
            )
        return [Added(*same) for same in zip(*vectors, strict=True)]

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        return merge([stencil for part in self.parts for stencil in part._stencils(x, outer)])

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.parts))})"


@stored(
    "operator/composition",
    objects="left right",
    numbers="order is_vector is_invariant lowest_order takes_vector",
)
class Composed(Operator):
    """f -> left(right(f))."""

    def __init__(self, left: Operator, right: Operator) -> None:
        self.takes_vector = left.takes_vector or right.takes_vector
        if left.is_vector and right.is_vector and not self.takes_vector:
            raise ValueError("two vector-valued operators cannot be composed; use Laplacian() or Partial")
        self.left, self.right = left, right
        self.order = left.order + right.order
        self.is_vector = left.is_vector or (right.is_vector and not left.takes_vector)
        self.is_invariant = left.is_invariant and right.is_invariant
        self.lowest_order = left.lowest_order + right.lowest_order

    def _component(self, axis: int, dim: int) -> Operator:
        return Composed(self.left._component(axis, dim), self.right._component(axis, dim))

    def implied_outputs(self, dim: int) -> int | None:
        if self.right.takes_vector or self.right.is_vector:
            return self.right.implied_outputs(dim)
        return self.left.implied_outputs(dim)

    def applied(self, value: Value, dim: int) -> Value:
        return self.left.applied(self.right.applied(value, dim), dim)

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        stencils = []
        for first in self.left._stencils(x, outer):
            moved = x
            if first.offsets is not None:
                moved = (x.unsqueeze(-2) + first.offsets.to(x).unsqueeze(-3)).flatten(-3, -2)
            for index, weight in first.weights.items():
                for second in self.right._stencils(moved, index):
                    stencils.append(_chain(first, weight, second, x.shape[-2]))
        return merge(stencils)

    def __repr__(self) -> str:
        if isinstance(self.left, Multiplier):
            return f"({self.left.coefficient!r} * {self.right!r})"
        return f"({self.left!r} @ {self.right!r})"


def _chain(first: Stencil, weight: Weight, second: Stencil, count: int) -> Stencil:
    """`second` taken at each location of `first` and weighted, around `count` locations per point."""
    if first.offsets is None or second.offsets is None:
        offsets = second.offsets if first.offsets is None else first.offsets
    else:
        offsets = (first.offsets.unsqueeze(-2) + second.offsets.unsqueeze(-3)).flatten(-3, -2)
    weights: dict[MultiIndex, Weight] = {}
    for index, inner in second.weights.items():
        if isinstance(inner, Tensor):
            inner = inner.unflatten(-2, (1, 1) if inner.shape[-2] == 1 else (count, first.size))
        product = inner * (weight.unsqueeze(-1) if isinstance(weight, Tensor) else weight)
        if isinstance(product, Tensor):
            product = torch.broadcast_to(product, (*product.shape[:-2], first.size, second.size)).flatten(-2)
        weights[index] = product
    return Stencil(offsets, weights, second.output)
