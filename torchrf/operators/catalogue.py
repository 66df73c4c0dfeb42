"""The named operators."""

import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchrf._core.checks import as_count, as_real, require_finite
from torchrf._core.devices import call_user, move
from torchrf.io import stored
from torchrf.operators.algebra import Added, Composed, Multiplier, Operator, as_coefficient, is_uniform
from torchrf.operators.autodiff import MultiIndex, add_indices, unit_index
from torchrf.operators.bound import Stencil, Weight


@stored("operator/identity")
class Identity(Operator):
    """f -> f. `path(x, op)` is `(*shape, n)`, as `path(x)` is.

    Examples:
        >>> Identity().at([3.0]).apply_to(lambda x: x[:, 0] ** 2).tolist()
        [9.0]
    """

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        return [Stencil(None, {outer: 1.0})]


@stored("operator/partial", numbers="index order lowest_order")
class Partial(Operator):
    """f -> ∂^index f. `path(x, op)` is `(*shape, n)`.

    Args:
        index: the number of derivatives along each of the d axes. In one dimension, a plain integer will do.

    Examples:
        >>> Partial((1, 2)).at([[3.0, 1.0]]).apply_to(lambda x: x.prod(-1) ** 2).tolist()
        [12.0]
    """

    def __init__(self, index: Sequence[int] | int) -> None:
        orders: Any = index.tolist() if hasattr(index, "tolist") else index
        orders = [orders] if isinstance(orders, numbers.Number) else orders
        if not isinstance(orders, Sequence) or len(orders) == 0:
            raise ValueError(f"index must hold one order for each axis, such as (1, 0); got {index!r}")
        self.index = tuple([as_count(order, "each order in the multi-index", 0) for order in orders])
        self.order = self.lowest_order = sum(self.index)

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        self._require_dimension(len(outer))
        return [Stencil(None, {add_indices(self.index, outer): 1.0})]

    def _require_dimension(self, dim: int) -> None:
        if len(self.index) != dim:
            raise ValueError(
                f"the multi-index of {self!r} is for dimension {len(self.index)}, "
                f"but the points have dimension {dim}; give one order for each axis"
            )

    def __repr__(self) -> str:
        return f"Partial({self.index})"


@stored("operator/laplacian")
class Laplacian(Operator):
    """f -> Σ_i ∂²f/∂x_i². `path(x, op)` is `(*shape, n)`.

    Examples:
        >>> Laplacian().at([[1.0, 2.0]]).apply_to(lambda x: (x**3).sum(-1)).tolist()
        [18.0]
    """

    order = lowest_order = 2

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        dim = len(outer)
        return [Stencil(None, {add_indices(outer, unit_index(axis, dim, 2)): 1.0 for axis in range(dim)})]

    def _in_partials(self, x: Tensor) -> Operator:
        return Added(*[Partial(unit_index(axis, x.shape[-1], 2)) for axis in range(x.shape[-1])])


@stored("operator/gradient")
class Gradient(Operator):
    """f -> ∇f. `path(x, op)` is `(*shape, n, d)`.

    Examples:
        >>> import torch, torchrf as rf
        >>> paths = rf.RandomField(rf.RBFKernel(), rf.Box([0, 0], [1, 1]), derivatives=1).sample((4,))
        >>> paths(torch.rand(5, 2), Gradient()).shape
        torch.Size([4, 5, 2])
    """

    order = 1
    is_vector = True

    def _component(self, axis: int, dim: int) -> Operator:
        return Partial(unit_index(axis, dim))


def _vector_entry(vectors: Any, axis: int, dim: int, name: str) -> Any:
    """One coordinate of a vector, of a vector per point, or of a function that gives them."""
    if callable(vectors):
        return lambda x: _vector_entry(as_real(vectors(x), name), axis, dim, name)
    if dim == 1 and (not isinstance(vectors, Tensor) or vectors.dim() < 2):
        return vectors
    shape = tuple(vectors.shape) if isinstance(vectors, Tensor) else ()
    if len(shape) not in (1, 2) or shape[-1] != dim:
        raise ValueError(f"{name} must have shape ({dim},) or (n, {dim}), for dimension {dim}; got {shape}")
    return vectors[..., axis]


def _along(vectors: Any, dim: int, name: str) -> Operator:
    factors = [Multiplier(_vector_entry(vectors, axis, dim, name), name) for axis in range(dim)]
    return Added(*[Composed(factor, Partial(unit_index(axis, dim))) for axis, factor in enumerate(factors)])


@stored("operator/directional", numbers="is_invariant", mixed="v")
class Directional(Operator):
    """f -> vᵀ∇f. The vector is not normalised. `path(x, op)` is `(*shape, n)`.

    Args:
        v: one vector (d,), one per point (n, d), or a function `(n, d) -> (n, d)`.

    Examples:
        >>> Directional([1.0, -1.0]).at([[1.0, 2.0]]).apply_to(lambda x: (x**2).sum(-1)).tolist()
        [-2.0]
    """

    order = lowest_order = 1

    def __init__(self, v: Any) -> None:
        self.v = as_coefficient(v, "v")
        self.is_invariant = is_uniform(self.v, 1)

    def _in_partials(self, x: Tensor) -> Operator:
        return _along(self.v, x.shape[-1], "v")

    def __repr__(self) -> str:
        return f"Directional({self.v!r})"


@stored("operator/elliptic", numbers="[order] is_invariant", mixed="A b c")
class Elliptic(Operator):
    """f -> −∇ᵀ(A∇f) + bᵀ∇f + c f. A variable A stands inside the divergence. `path(x, op)` is `(*shape, n)`.

    Args:
        A: a number, a diagonal (d,), a matrix (d, d), or a function of x that gives (n,), (n, d, d).
        b: a vector (d,), one per point (n, d), or a function of x that gives them.
        c: a number, one per point (n,), or a function of x that gives them.

    Examples:
        >>> Elliptic(2.0, [1.0, 0.0], 3.0).at([[1.0, 0.0]]).apply_to(lambda x: (x**2).sum(-1)).tolist()
        [-3.0]
    """

    order = 2

    def __init__(self, A: Any = 1.0, b: Any = None, c: Any = None) -> None:
        self.A = as_coefficient(0.0 if A is None else A, "A")
        self.b = None if b is None or (isinstance(b, numbers.Real) and b == 0) else as_coefficient(b, "b")
        self.c = None if c is None else as_coefficient(c, "c")
        if isinstance(self.A, float) and self.A == 0:
            self.order = 0 if self.b is None else 1
        self.is_invariant = is_uniform(self.A, 2) and is_uniform(self.b, 1) and is_uniform(self.c, 0)

    def _in_partials(self, x: Tensor) -> Operator:
        dim = x.shape[-1]
        parts: list[Operator] = []
        if self.order == 2:
            slopes = [Partial(unit_index(axis, dim)) for axis in range(dim)]
            for (i, j), entry in self._diffusion(x.flatten(0, -2)).items():
                parts.append(-(slopes[i] @ Multiplier(entry, "A") @ slopes[j]))
        if self.b is not None:
            parts.append(_along(self.b, dim, "b"))
        if self.c is not None or not parts:
            parts.append(Multiplier(0.0 if self.c is None else self.c, "c"))
        return Added(*parts)

    def _diffusion(self, points: Tensor) -> dict[tuple[int, int], Any]:
        """The entries of A that may be nonzero."""
        (count, dim), A = points.shape, self.A
        value = as_real(call_user(A, points), "A") if callable(A) else A
        shape = tuple(value.shape) if isinstance(value, Tensor) else ()
        if callable(A) and shape == (count, dim) == (dim, dim):
            # One point tells a constant matrix from a row for each point.
            shape = tuple(as_real(call_user(A, points[:1]), "A").shape)
        if shape == () or (callable(A) and shape in ((count,), (count, 1))):
            return {(i, i): A for i in range(dim)}
        if shape == (dim,) and not callable(A):
            return {(i, i): A[i] for i in range(dim)}
        if shape != (dim, dim) and not (callable(A) and shape == (count, dim, dim)):
            raise ValueError(
                f"A must be a number, a diagonal ({dim},), a matrix ({dim}, {dim}) or a function of x that "
                f"gives (n,) or (n, {dim}, {dim}), for dimension {dim}; got shape {shape}"
            )

        def entry(i: int, j: int) -> Any:
            return (lambda x: as_real(A(x), "A")[..., i, j]) if callable(A) else A[i, j]

        return {(i, j): entry(i, j) for i in range(dim) for j in range(dim)}

    def __repr__(self) -> str:
        return f"Elliptic({self.A!r}, {self.b!r}, {self.c!r})"


@stored("operator/average", tensors="offsets weights?", numbers="is_invariant")
class Average(Operator):
    """f -> Σ_j weights_j f(x + offsets_j): a quadrature rule around each point, for blocks, pixels, integrals.

    `path(x, op)` is `(*shape, n)`.

    Args:
        offsets: (q, d), or (q,) in one dimension, or (n, q, d) for a rule of its own at each point.
        weights: (q,) or (n, q), used as they are. By default 1/q each.

    Examples:
        >>> Average([-1.0, 1.0]).at([3.0]).apply_to(lambda x: x[:, 0] ** 2).tolist()
        [10.0]
    """

    def __init__(self, offsets: Any, weights: Any = None) -> None:
        offsets = as_real(offsets, "offsets")
        self.offsets = offsets.unsqueeze(-1) if offsets.dim() == 1 else offsets
        if self.offsets.dim() not in (2, 3) or self.offsets.numel() == 0:
            raise ValueError(
                f"offsets must have shape (q, d) or (n, q, d), q ≥ 1; got {tuple(offsets.shape)}"
            )
        require_finite(self.offsets, "offsets")
        self.weights = None if weights is None else as_real(weights, "weights")
        if self.weights is not None:
            size, shape = self.offsets.shape[-2], tuple(self.weights.shape)
            if len(shape) not in (1, 2) or shape[-1] != size:
                raise ValueError(
                    f"weights must have shape ({size},) or (n, {size}), as offsets do; got {shape}"
                )
            require_finite(self.weights, "weights")
        self.is_invariant = is_uniform(self.offsets, 2) and is_uniform(self.weights, 1)

    def _stencils(self, x: Tensor, outer: MultiIndex) -> list[Stencil]:
        # The tracer gives sizes as tensors.
        size, dim = map(int, self.offsets.shape[-2:])
        if dim != len(outer):
            raise ValueError(f"offsets have dimension {dim}, but the points have dimension {len(outer)}")
        offsets = move(self.offsets, x.device).reshape(-1, size, dim)
        weight: Weight = (
            1 / size if self.weights is None else move(self.weights, x.device).reshape(-1, 1, size)
        )
        for name, data in (("offsets", offsets), ("weights", weight)):
            if isinstance(data, Tensor) and data.shape[0] not in (1, x.shape[-3]):
                raise ValueError(f"{name} are for {data.shape[0]} points, but there are {x.shape[-3]}")
        return [Stencil(offsets, {outer: weight})]

    def __repr__(self) -> str:
        return f"Average({self.offsets.shape[-2]} offsets)"
